"""A blotter's row between its preview and its answer. These run in a worker.

A row cannot be final at the preview. A Modify of a trade that is new in the same file needs the
control number that TRACE has yet to give, and another login may report the same trade meanwhile.
"""

from collections.abc import Sequence
from datetime import date
from sqlite3 import Connection

from msgspec.structs import replace

from gateway.core.inputs import Report
from gateway.core.reference import Account
from gateway.reporting.outcomes import Finding, Status
from gateway.store.queries.trace_trades import reported_after
from gateway.web.portal.firms import wording
from gateway.web.portal.firms.receipts import find_receipt, form_that_made
from gateway.web.portal.upload_rows import ACCEPTED, LATE, Answer, behind
from protocol import ctci

_OVERTAKEN = Finding(
    "", "Its trade was reported by other means after the preview", "Upload the file again", 0
)


class Step(Report, frozen=True, kw_only=True):
    upload: str
    row: int
    after: tuple[int, ...]  # the rows of its trade that must have been accepted
    maker: int | None  # the one whose control number it names
    name: tuple[str, str, date] | None  # of a new trade: its MPID, reference and date
    last_number: int  # at the site, when it was previewed


def reference_of(upload: str, row: int) -> str:
    return f"{upload}-{row}"


def _number_of(store: Connection, step: Step, row: int) -> int | None:
    receipt = find_receipt(store, step.account, reference_of(step.upload, row))
    return receipt.control_number if receipt else None


def next_batch(store: Connection, given: Sequence[Report]) -> tuple[list[Report], int]:
    """Return what can be sent together from the start, and how many steps that accounts for."""
    steps: list[Step] = []
    for step in given:
        assert isinstance(step, Step)
        if steps and max(step.after, default=0) >= steps[0].row:
            break
        steps.append(step)
    overtaken = _reported_by_others(store, steps)
    reports = []
    for step in steps:
        numbers = {row: _number_of(store, step, row) for row in step.after}
        if all(numbers.values()) and step.name not in overtaken:
            payload = _naming(step.payload, numbers[step.maker]) if step.maker else step.payload
            reports.append(Report(step.account, payload, True, form=step.form))
    return reports, len(steps)


def _reported_by_others(store: Connection, steps: list[Step]) -> set[tuple[str, str, date]]:
    references = {step.name[1] for step in steps if step.name}
    trades = reported_after(store, steps[0].last_number, references) if references else []
    return {
        (one.text.rpid, one.text.reference, one.executed.date())
        for one in trades
        if not form_that_made(store, one.control_number).startswith(f"{steps[0].upload}-")
    }


def _naming(payload: bytes, number: int | None) -> bytes:
    message = ctci.decode_message(payload)
    text = replace(message.text, control_number=str(number))
    return ctci.encode_message(replace(message, text=text))


def read_answer(store: Connection, account: Account, step: Report) -> Answer:
    assert isinstance(step, Step)
    receipt = find_receipt(store, account.name, reference_of(step.upload, step.row))
    if receipt is None:
        failed = next((row for row in step.after if not _number_of(store, step, row)), None)
        return Answer(Status.REFUSED, (behind(failed) if failed else _OVERTAKEN,), None)
    if receipt.control_number is None:
        return Answer(Status.REFUSED, (wording.finding(receipt.reason),), None)
    link = wording.link(receipt.control_number)
    return Answer(LATE, (wording.SLD,), link) if receipt.is_late else Answer(ACCEPTED, (), link)
