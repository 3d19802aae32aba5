"""Plays a generated day through the real sequencer, for the lines that a gateway would publish.

The store is a temporary one on disk, so memory does not grow with the day.
"""

import tempfile
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from datetime import date
from itertools import islice
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of
from gateway.core import inputs
from gateway.core.effects import LinePublished
from gateway.core.policy import Policy
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Sequencer, Submission
from gateway.lab.market import Market
from gateway.lab.reports import Report
from gateway.store import database
from gateway.store.writer import Store
from protocol.business_days import CLOSE_TIME, OPEN_TIME

_PASSWORD = "rehearsal"
_REPORTS_A_BATCH = 500


def feed_lines(
    market: Market, day: date, reports: Iterable[Report]
) -> Generator[bytes, None, None]:
    """Yield the day's feed, from Open to Close."""
    policy = Policy()
    opens, closes = instant_of(day, OPEN_TIME), instant_of(day, CLOSE_TIME)

    def received(report: Report) -> Submission:
        payload, due = report.payload(_PASSWORD), report.due
        given = make_report(
            report.participant, _PASSWORD.encode(), payload, policy.max_payload_bytes
        )
        return Submission(given, instant_of(due.date(), due.time()))

    with tempfile.TemporaryDirectory(prefix="rtrs-generate-") as folder:
        database.create(path := Path(folder) / "gateway.db")
        with closing(Store.open(path)) as store:
            sequencer = Sequencer(store, policy)
            reference = inputs.StageReference(market.securities, market.dealers)
            setting_up = (inputs.BeginImport(), reference, inputs.CompleteImport())
            yield from _run(sequencer, [Submission(one, 0) for one in setting_up], None)
            start = Submission(inputs.StartClock(simulated=True), opens)
            yield from _run(sequencer, [start], None)
            remaining = map(received, reports)
            while batch := list(islice(remaining, _REPORTS_A_BATCH)):
                yield from _run(sequencer, batch, batch[-1].at)
            yield from _run(sequencer, [Submission(inputs.MarkTime(), closes)], closes)


def _run(sequencer: Sequencer, batch: list[Submission], now: int | None) -> Iterator[bytes]:
    inbox, more_is_due = deque(batch), False
    while inbox or more_is_due:
        result = sequencer.run(inbox, now)
        errors = [one.error for one in result.submissions if one.error]
        if errors or result.storage_failed or sequencer.tick_failure:
            cause = errors[0] if errors else sequencer.tick_failure or "the store cannot be written"
            raise GatewayError(f"Cannot play the day, because {cause}: check for room in TMPDIR.")
        more_is_due = result.more_is_due
        for effect in result.batch.effects if result.batch else ():
            if type(effect) is LinePublished:
                yield effect.line
