"""What the spool must know of a reporting system."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from datetime import date, datetime
from typing import Generic, NamedTuple, TypeVar

from gateway.core.policy import Policy
from gateway.dealer.machine.history import Effect
from gateway.dealer.machine.outbox import Names
from gateway.reporting.outcomes import Outcome, Status
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import AnyReport

R = TypeVar("R", bound=AnyReport)


class TradeKey(NamedTuple):
    scope: str | None  # within which the X-REF is unique
    xref: str


class System(ABC, Generic[R]):
    """Replies are passed as their bytes. The defaults are for a rule that one system lacks."""

    # Its messages are dated and numbered as they leave, go in order, and get one answer each.
    numbers_messages: bool

    # The trade

    @abstractmethod
    def scope(self, report: R) -> str | None: ...

    def keys(self, report: R) -> list[TradeKey]:
        """Return its trade's key, or the old and the new one if it renames the trade."""
        scope = self.scope(report)
        return [TradeKey(scope, xref) for xref in sorted(report.xrefs)]

    @abstractmethod
    def effect(self, report: R) -> Effect: ...

    @abstractmethod
    def traded_on(self, report: R) -> str:
        """Return the date in ISO form, or nothing if it cannot be read."""

    @abstractmethod
    def deadline(self, report: R, policy: Policy, day: date | None) -> datetime | None:
        """Return when a new trade is due, in Eastern time, if it is sent on that day."""

    # The report's identity

    @abstractmethod
    def spooled(self, report: R) -> bytes:
        """Return what the spool keeps of it."""

    @abstractmethod
    def identity(self, report: R) -> bytes:
        """Return what two reports share only if the second is a resend."""

    @abstractmethod
    def terms(self, report: R) -> bytes:
        """Return what it says, apart from how often that has been said."""

    @abstractmethod
    def repeated(self, report: R, times: int) -> R:
        """Return it as a report of terms that its trade has had so many times before."""

    @abstractmethod
    def is_row(self, report: R, times: int) -> bool:
        """Tell whether we gave it its identity, after so many like it in its file."""

    def known_as(self, report: R, reference: str) -> R:
        """Return a row as its outcome should show it, when the spool has it by that reference."""
        return report

    @abstractmethod
    def likenesses(self, report: R) -> set[Hashable]:
        """Return what it is likely to share with its own correction."""

    # Admission

    def is_afresh(self, report: R) -> bool:
        """Tell whether it is to go again if it has failed, with no change of its reference."""
        return False

    def has_its_date(self, report: R) -> bool:
        return True

    def names_trade_by_key(self, report: R) -> bool:
        return True

    def may_hit_another_day(self, report: R) -> TradeKey | None:
        """Return the key by which a correction finds its trade, whatever that trade's date."""
        return None

    def is_same_security(self, report: R, other: R) -> bool:
        return True

    def retry_undoes(self, report: R, was_withheld: bool, later: R) -> bool:
        """Tell whether to send it again would undo a later report under its X-REF."""
        return False

    # Sending

    @abstractmethod
    def names(self, report: R) -> Names: ...

    def error_may_follow(self, report: R, replies: Sequence[bytes]) -> bool:
        return False

    def is_remembered(self, report: R, replies: Sequence[bytes], now: datetime) -> bool:
        """Tell whether the gateway will know a resend of an answered report."""
        return False

    @abstractmethod
    def wire(self, report: R, message: bytes | None, password: str) -> bytes: ...

    # Outcomes

    @abstractmethod
    def judge(
        self, report: R, replies: Sequence[bytes], message: bytes | None, withheld: Withheld | None
    ) -> Outcome: ...

    @abstractmethod
    def can_retry(self, report: R, replies: Sequence[bytes], withheld: Withheld | None) -> bool:
        """Tell whether it was refused for a cause that may have passed."""

    @abstractmethod
    def recalled(self, report: R, status: Status, codes: str, number: str | None) -> Outcome:
        """Rebuild an outcome from a receipt."""
