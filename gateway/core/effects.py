"""Effects: the results of a decision, as data.

The store changes in no other way, so a site that applies the same batches holds the same state
without deciding anything. A tag names one shape for good: a changed shape takes a new tag.
"""

from datetime import date
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING

from msgspec import Struct

from gateway.core.mail import Email, Notice
from gateway.core.records import (
    ArchiveBlock,
    ArchiveFile,
    Day,
    File,
    JournalEntry,
    Published,
    Reply,
    Side,
    Trade,
)
from gateway.core.reference import Account, Dealer, Firm, Security
from gateway.core.trace_records import TraceTrade


class _Effect(Struct, frozen=True, array_like=True, gc=False):
    pass


class CountersSet(_Effect, frozen=True, tag="counters.1"):
    values: dict[str, int]


class ClockStarted(_Effect, frozen=True, tag="clock.1"):
    simulated: bool


class AccountStored(_Effect, frozen=True, tag="account.1"):
    account: Account


class ReferenceStaged(_Effect, frozen=True, tag="staged.1"):
    """Rows that nothing sees until their import is complete."""

    import_id: int
    securities: list[Security]
    dealers: list[Dealer]
    firms: list[Firm]


class ImportAbandoned(_Effect, frozen=True, tag="abandoned.1"):
    import_id: int


class ImportCompleted(_Effect, frozen=True, tag="imported.1"):
    import_id: int


class Journaled(_Effect, frozen=True, tag="journal.1"):
    entry: JournalEntry
    limit: str | None = None  # the one that it was rejected for, to be counted


class ReportRemembered(_Effect, frozen=True, tag="remembered.1"):
    """Until `expires_at`, the same bytes from this account are a resend of that journal entry."""

    account: str
    fingerprint: bytes
    journal_id: int
    expires_at: int


class ReportsForgotten(_Effect, frozen=True, tag="forgotten.1"):
    expired_by: int


class ReplyQueued(_Effect, frozen=True, tag="queued.1"):
    """A new reply, or an earlier one again, goes to the end of its account's queue."""

    position: int
    reply: Reply


class ReplyKept(_Effect, frozen=True, tag="kept.1"):
    """A reply to an account that has no queue is stored, for the portal and the audit trail."""

    reply: Reply


class RepliesConsumed(_Effect, frozen=True, tag="consumed.1"):
    account: str
    positions: list[int]


class SessionStored(_Effect, frozen=True, tag="session.1"):
    account: str
    client_id: str
    subscriptions: dict[str, int]


class SessionEnded(_Effect, frozen=True, tag="ended.1"):
    """Its unreleased packets go with it."""

    account: str
    client_id: str


class PacketReceived(_Effect, frozen=True, tag="received.1"):
    """A QoS 2 publish waits for its PUBREL."""

    account: str
    client_id: str
    packet_id: int
    digest: bytes


class PacketReleased(_Effect, frozen=True, tag="released.1"):
    account: str
    client_id: str
    packet_id: int


class SideStored(_Effect, frozen=True, tag="side.1"):
    side: Side


class MemberStored(_Effect, frozen=True, tag="member.1"):
    """An account has used RTTM or been sent a notice. `notice` is the last that it has had."""

    account: str
    notice: int
    has_reported: bool


class TradeStored(_Effect, frozen=True, tag="trade.1"):
    trade: Trade


class TraceTradeStored(_Effect, frozen=True, tag="trace.1"):
    trade: TraceTrade


class SequenceUsed(_Effect, frozen=True, tag="sequence.1"):
    """A CTCI trailer's number. Its position counts on past 9999."""

    station: str
    day: date
    sequence: int
    position: int
    skipped: int  # the size of the gap before it, to be logged


class PublicationStored(_Effect, frozen=True, tag="published.1"):
    published: Published


class DayStored(_Effect, frozen=True, tag="day.1"):
    day: Day


class LinePublished(_Effect, frozen=True, tag="line.1"):
    position: int  # in the feed log, which runs on from day to day
    line: bytes


class FileProduced(_Effect, frozen=True, tag="file.1"):
    file: File


class DayPruned(_Effect, frozen=True, tag="pruned.1"):
    """The oldest day's lines and files go. Its trades and its journal stay."""

    business_date: date
    close_position: int


class DayWithdrawn(_Effect, frozen=True, tag="withdrawn.1"):
    """A day's place in the feed log is forgotten, and its file. No line changes."""

    business_date: date


class NoticeQueued(_Effect, frozen=True, tag="notice.1"):
    notice: Notice


class NoticeDropped(_Effect, frozen=True, tag="dropped.1"):
    """The dealer's outbox was full."""

    dealer: str


class EmailPrepared(_Effect, frozen=True, tag="sealed.1"):
    letter: Email


class EmailFinished(_Effect, frozen=True, tag="finished.1"):
    """It was sent or given up, and its notices go."""

    letter: Email


class ArchiveRecorded(_Effect, frozen=True, tag="archive.1"):
    file: ArchiveFile
    blocks: list[ArchiveBlock]


class ArchiveMoved(_Effect, frozen=True, tag="moved.1"):
    path: str
    sha256: str


class ArchivedRemoved(_Effect, frozen=True, tag="removed.1"):
    """Entries go with their replies, and advices too. Any that the store still needs stays."""

    journal_ids: list[int]
    reply_ids: list[int]


if TYPE_CHECKING:
    Effect = _Effect
else:  # msgspec tells them apart only as a union
    Effect = reduce(or_, _Effect.__subclasses__())


class Batch(Struct, frozen=True, array_like=True):
    """The effects of one commit. Batches are numbered from 1, without a gap.

    Each leaves a random stamp on its store, so two stores with one stamp have one history.
    """

    number: int
    effects: list[Effect]
    follows: int  # the stamp before it
    stamp: int
