"""A back office's CSV of trades. A cell that could mean two things is refused, never guessed."""

from collections import Counter
from datetime import date, datetime
from typing import Any

from gateway.base.errors import GatewayError
from gateway.reference.cells import (
    choice,
    identifier,
    parse_flag,
    parse_nscc_number,
    parse_percent,
    parse_unchecked_cusip,
)
from gateway.reference.table import Column, Row
from gateway.reporting import cells, conditions
from gateway.reporting.reports import Report, reference_for
from gateway.reporting.trades import Action, InvalidTrade, Kind, Trade, encode_trade, invalid_values

_USUAL_SETTLEMENT_DAYS = range(6)
_FEES = ("commission", "concession")

_action = choice(
    dict.fromkeys((*cells.NEW_WORDS, "inst", "instruct"), Action.INSTRUCT)
    | dict.fromkeys((*cells.MODIFY_WORDS, "mdfc"), Action.MODIFY)
    | dict.fromkeys(cells.CANCEL_WORDS, Action.CANCEL)
    | dict.fromkeys(("dk", "tddk"), Action.DK),
    "New, Modify, Cancel or DK (a reversal is New, with the column reverses)",
)
_kind = choice(
    dict.fromkeys(("customer", "cust"), Kind.CUSTOMER)
    | dict.fromkeys(("interdealer", "dealer", "bilateral"), Kind.INTER_DEALER)
    | dict.fromkeys(("syndicate", "demand"), Kind.SYNDICATE)
    | dict.fromkeys(("syndicatetarget", "targetsyndicate"), Kind.SYNDICATE_TARGET)
    | dict.fromkeys(("qsrtarget", "targetqsr"), Kind.QSR_TARGET)
    | {"idro": Kind.IDRO, "qsr": Kind.QSR},
    "Customer, IDRO, Inter-dealer, Syndicate, Syndicate target, QSR or QSR target",
)
_code = identifier(r"[A-Z0-9]+", "letters and digits")

COLUMNS = (
    Column("xref", cells.reference, True, cells.REFERENCE_HEADINGS),
    Column("side", cells.side, True, cells.SIDE_HEADINGS),
    Column("cusip", parse_unchecked_cusip, True),
    Column("par", cells.dollars, True, cells.PAR_HEADINGS),
    Column("trade_date", cells.day, True, cells.TRADE_DATE_HEADINGS),
    cells.TRADE_TIME,
    Column("dealer", _code, True, ("dealer symbol", "ebs")),
    Column("participant", parse_nscc_number, True, ("clearing number", "nscc number")),
    Column("capacity", cells.capacity, True),
    Column("kind", _kind, aliases=("trade type",)),
    Column("action", _action, aliases=("record type", "status")),
    Column("price", cells.price, aliases=("dollar price",)),
    Column("yield", parse_percent),
    Column("settlement_date", cells.day, aliases=cells.SETTLEMENT_DATE_HEADINGS),
    Column("when_issued", parse_flag),
    Column("commission", cells.dollars, aliases=("comm",)),
    Column("contra_participant", parse_nscc_number),
    Column("contra_dealer", _code, aliases=("contra",)),
    Column("settlement_amount", cells.dollars, aliases=("final money",)),
    Column("accrued_interest", cells.dollars),
    Column("concession", cells.dollars),
    Column("special_condition", _code, aliases=("spxr",)),
    *conditions.COLUMNS,
    Column("weighted_price", parse_flag),
    Column("previous_xref", cells.reference),
    Column("control_number", cells.reference, aliases=("tid",)),
    Column("submitter", _code, aliases=("meor",)),
    Column("contra_capacity", cells.capacity),
    Column("reverses", cells.reference, aliases=("rctl", "reversal control number")),
    Column("reversal", parse_flag, aliases=("rvsl",)),  # ignored, it would double a trade
    Column("dk_reason", _code, aliases=("dkrs",)),
    Column("regulatory_only", parse_flag),
)

# The column that gives an attribute of a `Trade` or of its MT515.
COLUMN_OF = {
    "yield_": "yield",
    "traded": "trade_time",
    "buy_sell": "side",
    "record_type": "action",
    "originator": "submitter",
    "sender": "participant",
    "contra": "contra_dealer",
    "regulatory_price": "price",
    "tid": "control_number",
    "reversed_reference": "reverses",
} | {column.name: column.name for column in COLUMNS}


class Blotter:
    """The rows of one file, in order, so that one trade cannot be given twice."""

    def __init__(self) -> None:
        self._latest: dict[tuple[object, ...], Report] = {}
        self._new_in_row: dict[tuple[object, ...], int] = {}  # the row that made it New
        self._times_seen: Counter[bytes] = Counter()

    def build(self, row: Row) -> tuple[Trade | None, list[GatewayError]]:
        """Return the row's trade if it has one, and the faults that its cells did not show."""
        faults = []
        if not row.faults:
            try:
                return _trade(row), []
            except GatewayError as error:
                faults.append(error)
        for invalid in invalid_values(_terms(row)):
            faults.append(row.error(COLUMN_OF[invalid.name], invalid.problem))
        return None, list({str(fault): fault for fault in faults}.values())

    def report(self, row: Row, trade: Trade) -> Report:
        report = Report(encode_trade(trade), str(row.path), row.number, from_blotter=True)
        content = report.payload
        self._check_order(row, trade, report)
        if count := self._times_seen[content]:  # a correction that goes back to earlier terms
            report = report.with_reference(reference_for(b"%b%d" % (content, count)))
        self._times_seen[content] += 1
        return report

    def _check_order(self, row: Row, trade: Trade, report: Report) -> None:
        # RTTM and RTRS keep X-REFs apart, and a DK gives the contra party's.
        scope = (trade.dealer, trade.contra_participant is None, trade.action is Action.DK)
        name = (*scope, trade.xref)
        old_name = (*scope, trade.previous_xref) if trade.previous_xref else name
        before, first = self._latest.get(name), self._new_in_row.get(old_name)
        if before and before.payload == report.payload:
            # Sent as it is, the second would pass for a resend, and might be a trade that is lost.
            problem = f"repeats row {before.line}; delete one, or give it its own X-REF"
            raise row.error("xref", problem)
        if first and trade.action is Action.INSTRUCT:
            # Whichever came first would be published, and it may be the wrong one.
            problem = f"is already New in row {first}; make this a Modify, or delete one"
            raise row.error("xref", problem)
        self._latest[name] = self._latest[old_name] = report
        self._new_in_row.pop(old_name, None)
        if trade.action is Action.INSTRUCT:
            self._new_in_row[name] = row.number
        elif first and trade.action is Action.MODIFY:
            self._new_in_row[name] = first


def _seems_day_first(row: Row) -> bool:
    """Tell whether the trade settles in the usual few days only if its dates are day first."""
    if "settlement_date" not in row.values:
        return False
    days: list[date] = [row.values["trade_date"], row.values["settlement_date"]]
    swapped = [
        day for name in ("trade_date", "settlement_date") if (day := cells.day_first(row, name))
    ]
    if len(swapped) < len(days):
        return False
    usual = [(end - start).days in _USUAL_SETTLEMENT_DAYS for start, end in (days, swapped)]
    return usual == [False, True]


def _terms(row: Row) -> dict[str, Any]:
    values = dict(row.values)
    for flag in conditions.FLAGS:
        values.pop(flag, None)
    rate = values.pop("yield", None)
    values["yield_"] = None if values.get("price") else rate
    return values


def is_rate(heading: str, column: str) -> bool:
    """Headings are matched without their punctuation, but `Comm %` is not dollars."""
    return "%" in heading and column in _FEES


def _trade(row: Row) -> Trade:
    for name in _FEES:
        if row.values.get(name) and is_rate(row.table.header[row.positions[name]], name):
            raise row.error(name, "is a percentage, by its heading; give dollars for the trade")
    if _seems_day_first(row):
        problem = "may have its day first, judging by the settlement date; write both as yyyy-mm-dd"
        raise row.error("trade_date", problem)
    values = _terms(row)
    values["special_condition"] = conditions.indicator_of(row)
    if values.pop("reversal", "reverses" in values) != ("reverses" in values):
        problem = "disagrees with the column reverses; name the trade there only for a reversal"
        raise row.error("reversal", problem)
    values["traded"] = datetime.combine(values.pop("trade_date"), values.pop("trade_time"))
    if not values.get("price"):
        cells.require_plain_yield(row)
    try:
        return Trade(**values)
    except InvalidTrade as error:
        raise row.error(COLUMN_OF.get(error.name, error.name), error.problem) from None
