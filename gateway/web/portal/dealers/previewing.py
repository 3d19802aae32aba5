"""Reads an uploaded blotter and checks it, in a worker."""

import pickle
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from itertools import islice
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

from gateway.base.errors import GatewayError
from gateway.core import inputs
from gateway.core.policy import Policy
from gateway.core.records import Form
from gateway.reference.table import read_lines
from gateway.reporting.checking import check_rtrs
from gateway.reporting.outcomes import Finding, Outcome, Status
from gateway.reporting.overlay_state import RESEND
from gateway.reporting.reading import Reader
from gateway.reporting.reports import Report
from gateway.reporting.warnings import Doubts
from gateway.reporting.xrefs import scope_of
from gateway.store.state import StoredState
from gateway.web.portal.dealers.advice import on_screen
from protocol.iso15022 import parse_amount

MOST_ROWS = 20_000  # which a worker checks well within its time
_ROWS_SHOWN = 200
_ROWS_A_PACK = 100
_ACTIONS = {"INST": "New", "MDFC": "Modify", "CANC": "Cancel", "TDDK": "DK"}
ALREADY_SENT = "already sent"


class Row(NamedTuple):
    number: int
    xref: str | None
    action: str
    side: str
    cusip: str | None
    par: Decimal | None
    price: Decimal | None
    status: str
    findings: tuple[Finding, ...]


class Preview(NamedTuple):
    counts: dict[str, int]  # by status
    rows: list[Row]  # those with a fault first, if there are too many to show
    packs: list[bytes]  # the reports to send, compressed, since they wait in the gateway's memory
    sendable: int
    behind_pended: bool
    warnings: list[str]


def unpack(pack: bytes) -> list[inputs.Report]:
    reports: list[inputs.Report] = pickle.loads(zlib.decompress(pack))
    return reports


def preview(
    store: Connection, policy: Policy, account: str, now: datetime, path: Path, name: str
) -> Preview:
    """`name` is what the user calls the file. Raises `GatewayError` if it is no blotter."""
    warnings: list[str] = []
    try:
        with closing(read_lines(path)) as lines:
            if next(islice(lines, MOST_ROWS + 1, None), None) is not None:
                raise GatewayError(f"{path} has over {MOST_ROWS:,} rows; upload it in parts.")
        doubts = Doubts(StoredState(store), policy.calendar)
        found = Reader(warnings.append, doubts=doubts).read([path])
        reports = [one for one in found if isinstance(one, Report) and one.from_blotter]
        if len(reports) < len(found):
            raise GatewayError(f"{path} is not a municipal blotter; send it with rtrs-dealer.")
        if not reports:
            raise GatewayError(f"{path} has a header but no trades; check the export.")
    except GatewayError as error:
        raise GatewayError(str(error).replace(str(path), name)) from None
    checked = check_rtrs(store, policy, reports, now, account)
    rows = [_row(outcome) for outcome in _refusing_dependents(checked.outcomes)]
    # A refusal would be remembered, and the same row refused again after its cause was cured.
    sendable = [
        inputs.Report(account, report.wire(), True, form=Form(report.reference or ""))
        for report, row in zip(reports, rows, strict=True)
        if row.status not in (Status.REFUSED, ALREADY_SENT)
    ]
    packs = [
        zlib.compress(pickle.dumps(sendable[start : start + _ROWS_A_PACK]))
        for start in range(0, len(sendable), _ROWS_A_PACK)
    ]
    worst_first = sorted(rows, key=lambda row: (row.status != Status.REFUSED, not row.findings))
    counts = Counter(row.status for row in rows)
    shown = sorted(worst_first[:_ROWS_SHOWN], key=lambda row: row.number)
    warnings = [text.replace(str(path), name) for text in warnings]
    return Preview(dict(counts), shown, packs, len(sendable), len(checked.unchecked) > 1, warnings)


def _refusing_dependents(outcomes: list[Outcome]) -> Iterator[Outcome]:
    """Refuse what follows a refused New or renaming: its X-REF may be another trade's."""
    refused: dict[tuple[str | None, str], int] = {}  # the row, by scope and X-REF
    for outcome in outcomes:
        report = outcome.report
        assert isinstance(report, Report) and report.message
        message, scope = report.message, scope_of(report.message)
        names = [(scope, xref) for xref in report.xrefs]
        row = next((refused[name] for name in names if name in refused), None)
        if message.record_type == "INST":
            row = report.line if outcome.status is Status.REFUSED else None
        elif row:
            held = Finding("", f"Its trade's row, {row}, is refused", "Mend that", report.line)
            outcome = replace(outcome, status=Status.REFUSED, findings=(held,))
        elif outcome.status is Status.REFUSED and len(names) > 1:
            names, row = [(scope, message.xref or "")], report.line
        for name in names:
            if row:
                refused[name] = row
            else:
                refused.pop(name, None)
        yield outcome


def _row(outcome: Outcome) -> Row:
    report = outcome.report
    assert isinstance(report, Report) and report.message
    message = report.message
    price = message.regulatory_price or message.price
    resent = outcome.note == RESEND and outcome.status is not Status.REFUSED
    return Row(
        report.line,
        report.shown_xref,
        _ACTIONS[message.record_type or ""],
        "Sell" if message.buy_sell == "SELL" else "Buy",
        message.cusip,
        parse_amount(message.par) if message.par else None,
        parse_amount(price) if price else None,
        ALREADY_SENT if resent else outcome.status.value,
        () if resent else on_screen(outcome.findings),
    )
