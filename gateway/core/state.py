"""All that the core may ask of the store. Answers include every input decided so far."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from enum import StrEnum
from typing import Protocol

from gateway.core.effects import MemberStored
from gateway.core.mail import Email
from gateway.core.records import Day, JournalEntry, Published, Reply, Side, Trade
from gateway.core.reference import Account, Dealer, Security
from gateway.core.trace_records import TraceState


class Counter(StrEnum):
    TIME = "time"  # the latest instant of any input: business time never runs backwards
    STREAM_POSITION = "stream_position"  # of the last batch in a cluster's stream, or 0
    JOURNAL = "journal"
    PENDED = "pended"  # how many reports wait for an Open
    CONTROL_NUMBER = "control_number"
    TID = "tid"
    TRACE_NUMBER = "trace_number"
    NOTICE = "notice"  # the last MT599 that has gone to every account
    REPLY_REFERENCE = "reply_reference"
    QUEUE_POSITION = "queue_position"
    MAIL = "mail"  # the last notice put in the outbox
    FEED_POSITION = "feed_position"
    IMPORT_BEGUN = "import_begun"
    IMPORT_TOKEN = "import_token"
    IMPORT_COMPLETE = "import_complete"
    REPUBLISHED_IMPORT = "republished_import"  # the feed shows all that imports up to this gave
    REPUBLISHED_TRADE = "republished_trade"  # how far it has got with those after
    REPUBLISHED_AFTER_DAY = "republished_after_day"  # T20_DAY when the first of those came
    # The last business day that has each file, and the last that is pruned, as ordinals.
    REPLAY_DAY = "replay_day"
    T1_DAY = "t1_day"
    T5_DAY = "t5_day"
    T20_DAY = "t20_day"
    PRUNED_DAY = "pruned_day"
    PRUNED_POSITION = "pruned_position"
    ARCHIVED_ENTRY = "archived_entry"  # the archive has every journal entry up to this one
    ARCHIVED_REPLY = "archived_reply"  # and every advice up to this reply
    RELAY = "relay"  # 1 if the feed log is another source's
    RELAY_RESUME_DAY = "relay_resume_day"  # no day before this ordinal is waited for
    FORWARDING = "forwarding"  # 1 if the site passes its reports on, and keeps them in spools
    # Marks on a store that was restored or has left its cluster: see `core.resuming`.
    CUT_AT = "cut_at"  # the host's time when it was cut from its history
    CUT_FROM_SERVED = "cut_from_served"  # 1 if it replaced a store that had served
    CUT_FROM_REAL_CLOCK = "cut_from_real_clock"  # 1 if that was on the real clock
    CHOSEN_DAY = "chosen_day"  # the ordinal of the day with which the operator says to go on
    # What is left of them once it has gone on.
    RESUMED_DAY = "resumed_day"  # no day before this ordinal is opened
    FIRST_COUNT = "first_count"  # each date's numbers start after this


class State(Protocol):
    @property
    def trace(self) -> TraceState: ...

    def counter(self, name: Counter) -> int: ...

    def clock_is_simulated(self) -> bool | None:
        """None until the site first serves."""

    def day(self) -> Day | None:
        """The day that was opened last."""

    def day_after(self, day: date) -> Day | None:
        """The first day after `day` that was opened."""

    def account(self, name: str) -> Account | None: ...

    def accounts(self) -> Mapping[str, Account]: ...

    def members(self) -> Mapping[str, MemberStored]:
        """The accounts that have sent an inter-dealer report, or been sent a notice."""

    def security(self, cusip: str) -> Security | None: ...

    def staged_security(self, cusip: str) -> Security | None:
        """The security as it would be if the import under way were complete."""

    def dealer(self, symbol: str) -> Dealer | None: ...

    def is_participant(self, number: str) -> bool:
        """Whether any dealer clears through this NSCC number."""

    def participants_of(self, submitter: str) -> frozenset[str]:
        """The participants of the dealers that list this submitter."""

    def first_sending(self, account: str, fingerprint: bytes, at: int) -> int | None:
        """The journal id of the report that this would be a resend of."""

    def consumed_replies(self, account: str, journal_id: int) -> list[Reply]:
        """The account's replies to that report that are no longer in its queue."""

    def client_ids(self, account: str) -> list[str]:
        """Those of the account's persistent sessions, the last used first."""

    def unreleased_digest(self, account: str, client_id: str, packet_id: int) -> bytes | None:
        """That of the QoS 2 publish with this id, if it waits for its PUBREL."""

    def notices_waiting(self, dealer: str) -> int: ...

    def notices_missed(self, dealer: str) -> int:
        """How many a full outbox has dropped since the dealer's last email was prepared."""

    def prepared_email(self, dealer: str) -> Email | None:
        """The dealer's mail that is prepared, and not yet finished."""

    def first_pended(self) -> JournalEntry | None: ...

    def side(self, side_id: int) -> Side | None: ...

    def side_by_xref(self, scope: str, xref: str) -> Side | None:
        """The newest live side with this X-REF, or else the newest cancelled one."""

    def side_by_tid(self, tid: int) -> Side | None: ...

    def oldest_with_key(
        self, key: str, money: Decimal, tolerance: Decimal, other_than: int, after: int
    ) -> Side | None:
        """The first side past the id `after`, with this key and final money within tolerance."""

    def newest_with_key(self, key: str, money: Decimal) -> Side | None: ...

    def first_side_due(self, day: date) -> int | None:
        """The id of a side that moves to its next stage by the end of `day`."""

    def first_to_simulate(self) -> int | None:
        """The id of the oldest side that the simulated contra party has yet to see."""

    def traded_before(self, cusip: str, day: date, other_than: int | None) -> bool:
        """Whether another live side has this CUSIP and an earlier trade date."""

    def trade(self, control_number: int) -> Trade | None: ...

    def published(self, control_number: int) -> Published | None: ...

    def first_to_unmask(self, day: date) -> int | None:
        """The control number of a masked trade that is due to be unmasked by `day`."""

    def masked_pars(self, first: date, last: date) -> dict[str, Decimal]:
        """The pars that show as MM+, by control number, of the trades on these dates."""

    def to_republish(
        self, after_trade: int, after_import: int, after_day: date
    ) -> tuple[list[int], int | None]:
        """Look at the next few public trades that lack security data or are dated after the day.

        Return those whose security a later import changed, and the last that was looked at.
        """
