"""What the outbox keeps. Like the other records, these are stored by field name."""

import re
from enum import StrEnum

from gateway.core.records import Side
from gateway.core.reference import Dealer, Record

_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+"
_LABEL = r"[A-Za-z0-9](?:[A-Za-z0-9-]{0,61}[A-Za-z0-9])?"
_ADDRESS = re.compile(rf"(?=[^@]{{1,64}}@){_ATOM}(?:\.{_ATOM})*@{_LABEL}(?:\.{_LABEL})*")


def is_address(text: str) -> bool:
    """RFC 5321's mailbox, less the forms that need quoting, or that a header would decode."""
    return len(text) <= 254 and "=?" not in text and _ADDRESS.fullmatch(text) is not None


def addresses_in(text: str | None) -> list[str]:
    """Split a dealer's `email`."""
    return re.findall(r"[^\s,;]+", text or "")


def outboxes_of(dealer: Dealer) -> dict[str, str]:
    """Return the address of each outbox that a dealer's new notices go to, by the outbox's name.

    Each address has its own, so that one which fails holds up no other. A sole address's is named
    by the symbol alone.
    """
    addresses = addresses_in(dealer.email)
    return {f"{dealer.symbol} {one}" if addresses[1:] else dealer.symbol: one for one in addresses}


def recipient(outbox: str, meant_for: str | None, dealer: Dealer | None) -> str | None:
    """Mail goes to its own address while that is listed. A sole address's follows a change."""
    listed, (_, _, named) = addresses_in(dealer.email if dealer else None), outbox.partition(" ")
    if (address := named or meant_for) in listed:
        return address
    return listed[0] if listed and not named else None


def symbol_of(outbox: str) -> str:
    return outbox.partition(" ")[0]


class NoticeKind(StrEnum):
    # The dealer's own reports.
    REPORTED = "reported"
    MODIFIED = "modified"
    CANCELLED = "cancelled"
    NOT_APPLIED = "not applied"
    # What the contra party or the end of a day does to its side.
    MATCHED = "matched"
    REVERSED = "reversed"
    DKED = "DKed"
    PURGED = "purged"
    REVIEWED = "reviewed"


class Notice(Record, frozen=True, kw_only=True):
    """One piece of feedback: the facts as they then stood, to be put into words later."""

    id: int
    dealer: str  # the name of an outbox, here and wherever mail is kept by dealer
    at: int
    occasion: NoticeKind
    codes: tuple[str, ...] = ()
    side: Side | None = None
    # Of the dealer's own report, as it wrote them.
    account: str | None = None
    reference: str | None = None
    xref: str | None = None
    cusip: str | None = None
    address: str | None = None  # that it was queued for


class Email(Record, frozen=True, kw_only=True):
    """A dealer's oldest notices, sealed as one mail so that every try sends the same one."""

    dealer: str
    last_id: int
    count: int
    message_id: str
    sealed_at: int  # Unix seconds of real time, even on a simulated clock
    missed: int = 0  # notices that a full outbox has dropped since the email before
