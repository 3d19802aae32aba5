"""What the store keeps of reports and trades.

Three things are kept apart: a `Side` is what one dealer reported, a `Trade` is what RTRS makes of
one or two sides, and `Published` is what the feed last said of it. Like the reference records,
these are stored by field name: add fields with defaults, and rename none.
"""

from datetime import date, datetime
from decimal import Decimal
from enum import StrEnum

from gateway.core.reference import Record
from protocol.feed import TradeType


class Outcome(StrEnum):
    PENDED = "pended"  # to be decided after the next Open
    APPLIED = "applied"
    NOT_APPLIED = "not applied"  # an X code, or a Modify that changed nothing
    REJECTED = "rejected"  # never reached RTRS's rules
    RESEND = "resend"
    FAILED = "failed"  # an internal error


class Basis(Record, frozen=True):
    """The version of a side from which a form was filled in."""

    side_id: int
    digest: str


class Form(Record, frozen=True):
    """Marks a report that came from the portal, and not from a queue."""

    reference: str  # its SEME
    basis: Basis | None = None
    against: int | None = None  # the alleged side that it answers, and must match


class JournalEntry(Record, frozen=True):
    id: int
    received_at: int
    account: str
    payload: bytes  # as received, with the password blanked
    outcome: Outcome
    side_id: int | None = None  # or a TRACE control number, which is shorter than any
    form: Form | None = None


class Reply(Record, frozen=True):
    """A message for an account's reply queue."""

    id: int
    account: str
    payload: bytes
    journal_id: int | None  # the report that caused it


class Day(Record, frozen=True):
    """A business day's place in the feed log. A line's sequence is its position less Open's."""

    business_date: date
    open_position: int
    close_position: int | None = None


class InterDealerTerms(Record, frozen=True, kw_only=True):
    """The terms that only a trade between dealers has."""

    contra_participant: str | None = None
    contra_dealer: str | None = None
    contra_capacity: str | None = None  # only where one report speaks for both dealers
    money: Decimal | None = None  # the settlement amount: "final money"
    accrued_interest: Decimal | None = None
    regulatory_price: Decimal | None = None
    reversal: bool = False
    reversed_reference: str | None = None
    settlement_type: str | None = None
    settlement_adjustment: str | None = None
    reported: bool = True  # False if it was sent to DEST01 alone
    contra_trader: str | None = None  # TDID, which is only passed on


NO_INTER_DEALER_TERMS = InterDealerTerms()


class Terms(Record, frozen=True, kw_only=True):
    """A report's regulatory data. A value that was absent or malformed is None."""

    xref: str | None = None
    participant: str | None = None
    dealer: str | None = None
    submitter: str | None = None
    transaction_type: str | None = None
    dealer_sells: bool = False
    capacity: str | None = None
    cusip: str | None = None
    traded: datetime | None = None
    settlement_date: date | None = None  # None if it settles when issued
    par: Decimal | None = None
    price: Decimal | None = None
    yield_: Decimal | None = None
    narrative_yield: Decimal | None = None
    commission: Decimal | None = None
    concession: Decimal | None = None
    weighted_price: bool = False
    special_condition: str | None = None
    malformed: dict[str, str] = {}  # a field's name and its text
    street: InterDealerTerms = NO_INTER_DEALER_TERMS


class SideKind(StrEnum):
    CUSTOMER = "customer"
    IDRO = "idro"
    BILATERAL = "bilateral"
    SYNDICATE = "syndicate"
    SYNDICATE_TARGET = "syndicate target"
    QSR = "qsr"
    QSR_TARGET = "qsr target"


class Stage(StrEnum):
    """Where an inter-dealer side stands in RTTM."""

    UNMATCHED = "unmatched"
    MATCHED = "matched"
    DISPOSED = "disposed"  # its settlement disposition has been sent
    SETTLED = "settled"  # matched, and past its delivery date
    PURGED = "purged"  # never matched
    CANCELLED = "cancelled"


class Comparison(Record, frozen=True, kw_only=True):
    """What RTTM knows of a side."""

    tid: int
    submitted_on: date  # the business day that took the Instruct
    stage: Stage = Stage.UNMATCHED
    due_on: date | None = None  # it moves to its next stage at the end of this day
    key: str | None = None  # by which a later side finds it
    match_number: int | None = None
    partner_id: int | None = None
    advised: tuple[str, ...] = ()  # the contra party's accounts that were told of it
    dk_reason: str | None = None
    reverses: int | None = None  # the control number of the trade that it has reversed
    awaited_by: tuple[int, ...] = ()  # the matched reversals that name it, while it is unmatched
    purged_on: date | None = None
    awaits_simulation: bool = False

    @property
    def in_rttm(self) -> bool:
        return self.stage in (Stage.UNMATCHED, Stage.MATCHED, Stage.DISPOSED)


class Status(StrEnum):
    """A side's regulatory status (reporting specification v1.2.1, Appendix B.3)."""

    SATISFACTORY = "SATI"
    QUESTIONABLE = "QUES"
    UNSATISFACTORY = "UNSA"


class Side(Record, frozen=True, kw_only=True):
    id: int
    kind: SideKind
    trade_id: int | None  # the control number
    xref_scope: str  # within what the X-REF must be unique
    account: str  # that sent the Instruct
    sender: str  # the participant in the Instruct's header
    received_at: int  # of the Instruct
    terms: Terms
    status: Status
    codes: tuple[str, ...] = ()
    cancelled: bool = False  # or reversed
    comparison: Comparison | None = None

    @property
    def rttm(self) -> Comparison:
        assert self.comparison is not None, "only an inter-dealer side is in RTTM"
        return self.comparison


class Trade(Record, frozen=True, kw_only=True):
    """The facts from which a feed line is made, with the security's data and the date."""

    control_number: int
    trade_type: TradeType
    cusip: str
    traded: datetime
    settlement_date: date | None
    par: Decimal
    price: Decimal | None  # net of commission
    reported_yield: Decimal | None = None  # only where no price was reported
    flat: bool = False
    weighted_price: bool = False
    list_or_takedown: bool = False
    price_unverified: bool = False
    ntbc: bool = False
    ats: bool = False
    brokers_broker: str | None = None  # S for its sale, P for its purchase
    concession_points: Decimal | None = None  # off the price of `reported_yield`
    publishable: bool = True


class Published(Record, frozen=True, kw_only=True):
    control_number: int
    trade_date: date
    line: bytes
    visible: bool  # False once the line is a cancel
    unmask_on: date | None = None  # set while the par shows as MM+
    unmasked: bool = False  # a large par has been shown, and is never masked again
    awaits_cusip: str | None = None  # set while the line lacks what security data could give it


class FileKind(StrEnum):
    REPLAY = "RTRSReplay"
    T1 = "T1"
    T5 = "T5"
    T20 = "T20"


class File(Record, frozen=True, kw_only=True):
    """All that is needed, beside the feed log, to build a file's bytes."""

    kind: FileKind
    day: date
    first_trade_date: date
    produced_at: int
    first_position: int
    last_position: int
    version: str
    unmasked_pars: dict[str, Decimal] = {}  # by control number, where the feed still shows MM+


class ArchiveFile(Record, frozen=True):
    """It has these journal entries, and the advices up to `last_reply` that no earlier file has."""

    first_entry: int
    last_entry: int
    last_reply: int
    path: str
    size: int
    sha256: str


class ArchiveBlock(Record, frozen=True):
    """Where some entries are in their archive file, and when the first and last were received."""

    first_entry: int
    last_entry: int
    first_at: int
    last_at: int
    start: int
    size: int
    digest: bytes
