"""Puts notices into words. The specification gives no layout for the mail, so this one is ours."""

import re
from collections import Counter as Tally
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime

import msgspec

from gateway.base.instants import wall_time
from gateway.core.mail import Email, Notice, NoticeKind, symbol_of
from gateway.core.records import Side, SideKind, Status
from gateway.core.rtrs.advice import ADVICE
from gateway.core.rtrs.codes import CODES
from gateway.core.rtrs.replies import format_tid

_DISCLAIMER = (
    "This mail is not from the MSRB. It is from a site that runs rtrs-gateway,",
    "and does not show that a trade has been reported to the MSRB.",
)
_HEADLINES = {
    NoticeKind.REPORTED: "Trade reported",
    NoticeKind.MODIFIED: "Trade modified",
    NoticeKind.CANCELLED: "Trade cancelled",
    NoticeKind.NOT_APPLIED: "Report not applied",
    NoticeKind.MATCHED: "Trade matched",
    NoticeKind.REVERSED: "Trade reversed",
    NoticeKind.DKED: "Trade DKed",
    NoticeKind.PURGED: "Trade purged unmatched",
    NoticeKind.REVIEWED: "Status changed",
}
_KINDS = {
    SideKind.CUSTOMER: "Customer",
    SideKind.IDRO: "Inter-dealer, regulatory only",
    SideKind.BILATERAL: "Inter-dealer",
    SideKind.SYNDICATE: "Syndicate takedown",
    SideKind.SYNDICATE_TARGET: "Syndicate takedown, target",
    SideKind.QSR: "QSR",
    SideKind.QSR_TARGET: "QSR, target",
}
_CAPACITIES = {"PRIN": "Principal", "AGEN": "Agent"}
_NO_FAULT = "S99A"  # v1.2.1, Appendix B.1
# By the worst code's first letter.
_VERDICTS = {
    "X": "unsatisfactory",
    "U": "unsatisfactory",
    "Q": "questionable",
    "N": "late",
    "S": "satisfactory",
}
_NOT_PRINTABLE = re.compile(r"[^ -~]")
# Without = and ?, since a header would decode "=?ascii?q?=0A?=" to a line break.
_NOT_FOR_A_HEADER = re.compile(r"[^A-Za-z0-9 /.,:()+_-]")
_MAX_VALUE_CHARACTERS = 60
_MAX_LINE_CHARACTERS = 998  # RFC 5322
_NOTICE = msgspec.json.Decoder(Notice)


def read_notice(body: bytes) -> Notice | None:
    """Return None for a record that is damaged, so that it cannot be put into words."""
    try:
        notice = _NOTICE.decode(body)
        list(_paragraph(notice, {}))
    except (ValueError, LookupError, ArithmeticError, OSError, msgspec.DecodeError):
        return None
    return notice


def compose(
    email: Email,
    notices: Sequence[Notice],
    *,
    sender: str,
    recipient: str,
    is_test: bool,
    renamed: Mapping[str, str],
) -> bytes:
    """Return the mail, as plain ASCII. `renamed` replaces provisional codes."""
    lines = [*_DISCLAIMER]
    if is_test:
        lines.append("The site is a test platform.")
    if email.missed:
        lines += ["", f"Notices dropped because your outbox was full: {email.missed:,}."]
    if damaged := email.count - len(notices):
        lines += ["", f"Notices that the site could not read: {damaged:,}. See the portal."]
    if len(notices) > 1:
        lines += ["", f"Feedback for {symbol_of(email.dealer)}, oldest first: {_tally(notices)}."]
    for notice in notices:
        lines += ["", *_paragraph(notice, renamed)]

    # A shorter limit would encode a long Message-ID, which must go as it is.
    mail = EmailMessage(SMTP.clone(max_line_length=_MAX_LINE_CHARACTERS))
    mail["From"] = f"rtrs-gateway <{sender}>"
    mail["To"] = recipient
    subject = _NOT_FOR_A_HEADER.sub("_", _subject(email, notices))
    mail["Subject"] = f"[TEST] {subject}" if is_test else subject
    mail["Date"] = format_datetime(datetime.fromtimestamp(email.sealed_at, UTC))
    mail["Message-ID"] = email.message_id
    mail["Auto-Submitted"] = "auto-generated"  # RFC 3834: no out-of-office answers
    mail["MIME-Version"] = "1.0"
    mail["Content-Type"] = "text/plain; charset=us-ascii"
    return mail.as_bytes() + "".join(f"{line}\r\n" for line in lines).encode("ascii", "replace")


def _verdict(notice: Notice) -> str:
    return _VERDICTS[(notice.codes or (_NO_FAULT,))[0][0]]


def _tally(notices: Sequence[Notice]) -> str:
    counts = Tally(map(_verdict, notices))
    worst_first = dict.fromkeys(_VERDICTS.values())
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in worst_first if counts[verdict])


def _subject(email: Email, notices: Sequence[Notice]) -> str:
    if not notices:
        return f"{symbol_of(email.dealer)}: feedback was lost"
    if len(notices) > 1:
        return f"{symbol_of(email.dealer)}: {len(notices)} notices ({_tally(notices)})"
    (notice,) = notices
    xref = notice.side.terms.xref if notice.side else notice.xref
    named = f", X-REF {_plain(xref)}" if xref else ""
    return f"{symbol_of(email.dealer)}: {_HEADLINES[notice.occasion]}{named} ({_verdict(notice)})"


def _paragraph(notice: Notice, renamed: Mapping[str, str]) -> Iterator[str]:
    yield f"{_HEADLINES[notice.occasion]}, {wall_time(notice.at)} ET"
    yield from (f"  {name:20}{_plain(value)}" for name, value in _details(notice) if value)
    for code in notice.codes or (_NO_FAULT,):
        yield f"  {renamed.get(code, code)} {CODES[code].wire_text}"
        if code != _NO_FAULT:
            yield f"    Cause: {ADVICE[code].cause}"
            yield f"    Cure: {ADVICE[code].cure}"


def _details(notice: Notice) -> Iterator[tuple[str, object]]:
    side = notice.side
    yield "Your message", notice.reference
    yield "Sent by", notice.account
    if side is None:
        yield "X-REF", notice.xref
        yield "CUSIP", notice.cusip
        yield "Regulatory status", "None: nothing was stored"
        return
    if notice.occasion is NoticeKind.NOT_APPLIED:
        yield "The trade", "Stands as it was, as follows"
    yield "Regulatory status", "Cancelled" if side.cancelled else _status(side)
    yield from _identity(side)
    yield from _terms(side)


def _status(side: Side) -> str:
    late = ", late" if "N913" in side.codes else ""
    return Status(side.status).name.capitalize() + late


def _identity(side: Side) -> Iterator[tuple[str, object]]:
    yield "X-REF", side.terms.xref
    if rttm := side.comparison:
        yield "TID", format_tid(rttm.tid)
        yield "Match number", format_tid(rttm.match_number)
        yield "In RTTM", rttm.stage.capitalize()
        yield "DK reason", rttm.dk_reason
    else:
        yield "Control number", side.trade_id


def _terms(side: Side) -> Iterator[tuple[str, object]]:
    """Only what this side itself reported: nothing here is read from the contra party's."""
    terms, inter_dealer = side.terms, side.terms.street
    yield "Kind", _KINDS[side.kind] + (", reversal" if inter_dealer.reversal else "")
    yield "Dealer", f"{terms.dealer} {'sells' if terms.dealer_sells else 'buys'}"
    yield "Capacity", _CAPACITIES.get(terms.capacity or "", terms.capacity)
    yield "Participant", terms.participant
    yield (
        "Contra party",
        " ".join(filter(None, (inter_dealer.contra_dealer, inter_dealer.contra_participant))),
    )
    yield "CUSIP", terms.cusip
    yield "Traded", terms.traded and f"{terms.traded} ET"
    yield "Settles", terms.settlement_date or "When issued"
    amounts = {
        "Par": terms.par,
        "Price": terms.price,
        "Yield": terms.narrative_yield if terms.yield_ is None else terms.yield_,
        "Regulatory price": inter_dealer.regulatory_price,
        "Final money": inter_dealer.money,
        "Accrued interest": inter_dealer.accrued_interest,
        "Commission": terms.commission,
        "Concession": terms.concession,
    }
    yield from ((name, f"{value:,f}") for name, value in amounts.items() if value is not None)
    yield "Weighted price", terms.weighted_price and "Yes"
    yield "Special condition", terms.special_condition
    yield "Reverses", inter_dealer.reversed_reference
    yield from (("Malformed", f"{name}: {text}") for name, text in terms.malformed.items())


def _plain(value: object) -> str:
    return _NOT_PRINTABLE.sub("?", str(value)[:_MAX_VALUE_CHARACTERS])
