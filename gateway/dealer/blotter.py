"""A back office's CSV of trades. A cell that could mean two things is refused, never guessed."""

import re
from collections import Counter
from dataclasses import replace
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path

from gateway.dealer.reports import Report, reference_for
from gateway.dealer.trades import Action, Capacity, InvalidTrade, Kind, Side, Trade
from gateway.reference_files.cells import (
    CellError,
    choice,
    identifier,
    parse_date,
    parse_flag,
    parse_nscc_number,
    parse_percent,
    parse_unchecked_cusip,
)
from gateway.reference_files.table import Column, Row, read_table

# A spreadsheet stores 3.5% as 0.035. A yield below this must carry its percent sign.
_LEAST_BARE_YIELD = Decimal("0.2")
_FIRST_BARE_HOUR = 6  # 1:30 is more likely a lost PM than a trade at night
_USUAL_SETTLEMENT_DAYS = range(6)

# Each way to write dollars: its pattern, and the marks that only group digits.
_DOLLARS = [
    (re.compile(pattern, re.ASCII).fullmatch, grouping)
    for pattern, grouping in (
        (r"\d+(?:[.,]\d\d?|\.\d\d00+|\.)?|\.\d\d?", ""),
        (r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?", ","),
        (r"[1-9]\d{0,2}(?:(?:\.\d{3})+,\d\d?|(?:\.\d{3}){2,})", "."),
        (r"[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d\d?)?", " "),
        (r"[1-9]\d{0,2}(?:'\d{3})+(?:\.\d\d?)?", "'"),
        (r"\d{4,}\.\d\d0", ""),
    )
]
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?(?:([ap])\.?m\.?)?(?: et)?|(\d\d)(\d\d)(\d\d)()",
    re.ASCII,
).fullmatch
_is_rounded = re.compile(r"[0-9](?:[.,][0-9]+)?E\+[0-9]+", re.IGNORECASE).fullmatch


def _without_currency(text: str) -> str:
    return " ".join(re.sub(r"^(?:US)?\$|^USD|USD$|\$$", "", text, flags=re.IGNORECASE).split())


def _dollars(text: str) -> Decimal:
    bracketed = text.startswith("(") and text.endswith(")")
    digits = _without_currency(text[1:-1] if bracketed else text.removeprefix("-"))
    for matches, grouping in _DOLLARS:
        if matches(digits):
            amount = Decimal(digits.replace(grouping, "").replace(",", "."))
            return -amount if bracketed or text.startswith("-") else amount
    if re.fullmatch(r"[0-9]+[.,][0-9]{3}", digits):
        raise CellError("could be thousands or a fraction; write it like 25000 or 25.00")
    if re.fullmatch(r"[0-9.,]+ ?(?:K|M|MM)", digits.upper()):
        raise CellError("is abbreviated, and M can be a thousand or a million; write every digit")
    if _is_rounded(digits):
        raise CellError("may have been rounded by a spreadsheet; write every digit")
    raise CellError("is not an amount of dollars; write it like 25000 or $25,000.00")


def _price(text: str) -> Decimal:
    text = _without_currency(text)
    if re.fullmatch(r"[1-9],[0-9]{3}", text):
        raise CellError("could be thousands or a fraction; write the price of 100 par, like 99.625")
    return parse_percent(text)


def _time(text: str) -> time:
    match = _CLOCK(" ".join(text.lower().split()))
    if not match:
        raise CellError("is not a time of day; write Eastern time like 14:05:30 or 2:05:30 PM")
    hours, minutes, seconds, half = match.groups()[:4] if match[1] else match.groups()[4:]
    hour = int(hours)
    if not half and len(hours) == 1 and hour < _FIRST_BARE_HOUR:
        raise CellError("could be morning or afternoon; add AM or PM, or write it like 14:05:30")
    if hour > 23 or int(minutes) > 59 or int(seconds or 0) > 59 or (half and not 0 < hour <= 12):
        raise CellError("is not on the clock; write it like 14:05:30")
    if half:
        hour = hour % 12 + 12 * (half == "p")
    return time(hour, int(minutes), int(seconds or 0))


def _reference(text: str) -> str:
    if _is_rounded(text) or re.fullmatch(r"[0-9]+\.0|[0-9]{1,3}(?:,[0-9]{3})+", text):
        raise CellError(
            "looks like a reference that a spreadsheet turned into a number; "
            "format the column as text and enter it again from the source"
        )
    return text.removeprefix("'")


_side = choice(
    dict.fromkeys(("b", "buy", "buyi", "bought", "purchase"), Side.BUY)
    | dict.fromkeys(("s", "sell", "sold", "sale"), Side.SELL),
    "Buy or Sell, for what the dealer did",
)
_capacity = choice(
    dict.fromkeys(("p", "prin", "principal"), Capacity.PRINCIPAL)
    | dict.fromkeys(("a", "agen", "agent", "agency"), Capacity.AGENT),
    "Principal or Agent",
)
_action = choice(
    dict.fromkeys(("new", "inst", "instruct"), Action.INSTRUCT)
    | dict.fromkeys(("modify", "mdfc", "amend", "amended", "correct", "corrected"), Action.MODIFY)
    | dict.fromkeys(("cancel", "canc", "cxl", "cancelled", "canceled"), Action.CANCEL)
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
    Column("xref", _reference, True, ("trade id", "trade ref", "reference", "ticket")),
    Column("side", _side, True, ("buy/sell", "b/s", "direction")),
    Column("cusip", parse_unchecked_cusip, True),
    Column("par", _dollars, True, ("par amount", "par value", "face", "face amount")),
    Column("trade_date", parse_date, True),
    Column("trade_time", _time, True, ("time", "time of trade", "execution time")),
    Column("dealer", _code, True, ("dealer symbol", "ebs")),
    Column("participant", parse_nscc_number, True, ("clearing number", "nscc number")),
    Column("capacity", _capacity, True),
    Column("kind", _kind, aliases=("trade type",)),
    Column("action", _action, aliases=("record type", "status")),
    Column("price", _price, aliases=("dollar price",)),
    Column("yield", parse_percent),
    Column("settlement_date", parse_date, aliases=("settle date", "settlement", "settles")),
    Column("when_issued", parse_flag),
    Column("commission", _dollars, aliases=("comm",)),
    Column("contra_participant", parse_nscc_number),
    Column("contra_dealer", _code, aliases=("contra",)),
    Column("settlement_amount", _dollars, aliases=("final money",)),
    Column("accrued_interest", _dollars),
    Column("concession", _dollars),
    Column("special_condition", _code, aliases=("spxr",)),
    Column("weighted_price", parse_flag),
    Column("previous_xref", _reference),
    Column("control_number", _reference, aliases=("tid",)),
    Column("submitter", _code, aliases=("meor",)),
    Column("contra_capacity", _capacity),
    Column("reverses", _reference, aliases=("rctl", "reversal control number")),
    Column("reversal", parse_flag, aliases=("rvsl",)),  # ignored, it would double a trade
    Column("dk_reason", _code, aliases=("dkrs",)),
    Column("regulatory_only", parse_flag),
)

_COLUMN_OF = {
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


def column_of(attribute: str) -> str | None:
    """Return the column that gives an attribute of a `Trade` or of its MT515."""
    return _COLUMN_OF.get(attribute)


class _History:
    """The rows of each trade, so that one trade cannot be given twice."""

    def __init__(self) -> None:
        self._latest: dict[tuple[object, ...], Report] = {}
        self._standing: dict[tuple[object, ...], int] = {}  # the row that made it New

    def add(self, row: Row, trade: Trade, report: Report) -> None:
        # RTTM and RTRS keep X-REFs apart, and a DK gives the contra party's.
        scope = (trade.dealer, trade.contra_participant is None, trade.action is Action.DK)
        name, old_name = (*scope, trade.xref), (*scope, trade.previous_xref or trade.xref)
        before = self._latest.get(name)
        if before and before.payload == report.payload:
            # Sent as it is, the second would pass for a resend, and might be a trade that is lost.
            problem = f"repeats row {before.line}; delete one, or give it its own X-REF"
            raise row.error("xref", problem)
        self._latest[name] = self._latest[old_name] = report
        first = self._standing.pop(old_name, None)
        if trade.action is Action.INSTRUCT:
            if first:  # whichever came first would be published, and it may be the wrong one
                problem = f"is already New in row {first}; make this a Modify, or delete one"
                raise row.error("xref", problem)
            self._standing[name] = row.number
        elif first and trade.action is Action.MODIFY:
            self._standing[name] = first


def read_blotter(path: Path) -> list[Report]:
    reports = []
    history = _History()
    times_seen: Counter[bytes] = Counter()
    for row in read_table(path, COLUMNS):
        trade = _trade(row)
        report = replace(trade.report(), source=str(path), line=row.number, from_blotter=True)
        content = report.payload
        history.add(row, trade, report)
        if count := times_seen[content]:  # a correction that goes back to earlier terms
            report = report.with_reference(reference_for(b"%b%d" % (content, count)))
        times_seen[content] += 1
        reports.append(report)
    return reports


def _seems_day_first(row: Row) -> bool:
    """Tell whether the trade settles in the usual few days only if its dates are day first."""
    if "settlement_date" not in row.values:
        return False
    days: list[date] = [row.values["trade_date"], row.values["settlement_date"]]
    swapped = []
    for day, name in zip(days, ("trade_date", "settlement_date"), strict=True):
        in_us_order = re.match(r'(?:=")?[0-9]{1,2}[-/][0-9]', row.cells[name])
        if in_us_order and day.day > 12:
            return False
        swapped.append(date(day.year, day.day, day.month) if in_us_order else day)
    usual = [(end - start).days in _USUAL_SETTLEMENT_DAYS for start, end in (days, swapped)]
    return usual == [False, True]


def _trade(row: Row) -> Trade:
    if _seems_day_first(row):
        problem = "may have its day first, judging by the settlement date; write both as yyyy-mm-dd"
        raise row.error("trade_date", problem)
    values = dict(row.values)
    if values.pop("reversal", "reverses" in values) != ("reverses" in values):
        problem = "disagrees with the column reverses; name the trade there only for a reversal"
        raise row.error("reversal", problem)
    values["traded"] = datetime.combine(values.pop("trade_date"), values.pop("trade_time"))
    rate = values["yield_"] = values.pop("yield", None)
    if values.get("price"):
        values["yield_"] = None
    elif rate and abs(rate) < _LEAST_BARE_YIELD and "%" not in row.cells["yield"]:
        raise row.error("yield", "could be a fraction or a percentage; write it like 3.5%")
    try:
        return Trade(**values)
    except InvalidTrade as error:
        raise row.error(column_of(error.name) or error.name, error.problem) from None
