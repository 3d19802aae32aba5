"""Plays generated days through the real sequencer, for the files that a gateway would serve."""

from collections import deque
from contextlib import closing
from itertools import islice

from gateway.base.instants import instant_of
from gateway.core import inputs
from gateway.core.effects import FileProduced
from gateway.core.policy import Policy
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Sequencer, Submission
from gateway.files.builder import content, file_name
from gateway.store import database
from protocol.business_days import OPEN_TIME

PASSWORD = "secret"
POLICY = Policy()


def received(report):
    payload, due = report.payload(PASSWORD), report.due
    given = make_report(report.participant, PASSWORD.encode(), payload, POLICY.max_payload_bytes)
    return Submission(given, instant_of(due.date(), due.time()))


def gateway_files(path, market, first_day, reports, until):
    """Return the bytes of each file that is due before the day `until` opens, by name."""
    database.create(path)
    files = []
    with closing(database.open_store(path)) as store:
        sequencer = Sequencer(store, POLICY)

        def run(batch, now):
            inbox, more_is_due = deque(batch), False
            while inbox or more_is_due:
                result = sequencer.run(inbox, now)
                assert not [one.error for one in result.submissions if one.error]
                assert not (result.storage_failed or sequencer.tick_failure)
                more_is_due = result.more_is_due
                effects = result.batch.effects if result.batch else ()
                files.extend(one.file for one in effects if type(one) is FileProduced)

        reference = inputs.StageReference(market.securities, market.dealers)
        setting_up = (inputs.BeginImport(), reference, inputs.CompleteImport())
        run([Submission(one, 0) for one in setting_up], None)
        run([Submission(inputs.StartClock(simulated=True), instant_of(first_day, OPEN_TIME))], None)
        remaining = map(received, reports)
        while batch := list(islice(remaining, 500)):
            run(batch, batch[-1].at)
        end = instant_of(until, OPEN_TIME)
        run([Submission(inputs.MarkTime(), end)], end)
    with closing(database.open_for_reading(path)) as reader:
        return {file_name(one.kind, one.day): b"".join(content(reader, one)) for one in files}
