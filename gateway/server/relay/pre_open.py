"""Has a relay logged in, and owed no file, when its upstream opens.

The feed handler looks at a closed day only now and then, and asks for a weekend's files once the
next day has begun. Each relay of a chain would add both delays to the morning's first trades.
"""

from collections.abc import Callable, Container, Iterable
from datetime import date

from feedhandler.recovery import GetFile, Options, Plan, Recovery, Refusal, Start
from feedhandler.recovery.backfill import NO_FILE
from feedhandler.transport.subscription import client_date
from protocol.feed import Trade


class WakefulRecovery(Recovery):
    """While `awake`, a closed day keeps its connection, and logins are one retry interval apart.

    `without_file` holds the closed days for which the upstream has already answered 550.
    """

    def __init__(
        self,
        start: Start,
        options: Options,
        *,
        held: Iterable[Trade],
        waived: Callable[[date], bool],
        awake: Callable[[], bool],
        without_file: Container[date],
    ) -> None:
        super().__init__(start, options, held=held, waived=waived, date_hint=client_date())
        self._awake = awake
        self._without_file = without_file

    @property
    def resting(self) -> bool:
        return super().resting and not self._awake()

    def plan(self, now: float) -> Plan:
        plan = super().plan(now)
        while isinstance(plan.errand, GetFile) and self._is_answered(plan.errand):
            self.file_refused(plan.errand, Refusal(NO_FILE, "the day has no file"), now)
            plan = super().plan(now)
        return Plan(listen=True) if plan.rest and super().resting and self._awake() else plan

    def _is_answered(self, errand: GetFile) -> bool:
        return errand.day in self._without_file and not (errand.peek or errand.compare)
