"""Inputs: everything that can change a site's state."""

from datetime import date

from msgspec import Struct

from gateway.core import effects
from gateway.core.mail import Email
from gateway.core.records import ArchiveBlock, ArchiveFile, FileKind, Form, JournalEntry
from gateway.core.reference import Account, Dealer, Firm, Security


class Refused(Exception):
    """An operator's command that cannot be carried out. The text says why, and what to do."""


class _Input(Struct, frozen=True, tag=True):
    pass


class PacketId(Struct, frozen=True):
    """Names a QoS 2 publish of a persistent session."""

    client_id: str
    packet_id: int


class Report(_Input, frozen=True):
    """A payload from an account's report queue, or from the portal."""

    account: str
    payload: bytes  # with the password blanked; only its start if `oversize`
    password_matches: bool
    oversize: bool = False
    form: Form | None = None
    redelivered: bool = False  # MQTT's DUP: it may have come before, even on an earlier day
    packet: PacketId | None = None


# These say no more than their effects do, so each is its own effect.
KeepSession = effects.SessionStored
EndSession = effects.SessionEnded
ReleasePacket = effects.PacketReleased
ConsumeReplies = effects.RepliesConsumed


class PrepareEmail(_Input, frozen=True):
    letter: Email


class FinishEmail(_Input, frozen=True):
    dealer: str
    message_id: str


class StartClock(_Input, frozen=True):
    simulated: bool


class Resume(_Input, frozen=True):
    """Go on from a store that was restored, or has left its cluster."""

    host_time: int
    simulated: bool


class MarkTime(_Input, frozen=True):
    """Record the time, so that a simulated clock resumes from it."""


class OpenDay(_Input, frozen=True):
    business_date: date


class CloseDay(_Input, frozen=True):
    pass


class Unmask(_Input, frozen=True):
    control_number: int


class DecidePended(_Input, frozen=True):
    entry: JournalEntry


class Republish(_Input, frozen=True):
    """Show these trades' new security data: those that need it of the next few that are public."""

    control_numbers: list[int]
    through: int | None  # the last control number that was looked at, or None if none was left


class AdvanceSide(_Input, frozen=True):
    """Move an inter-dealer side to the stage that the end of a day brings."""

    side_id: int


class SendNotices(_Input, frozen=True):
    event: str  # GSOD, EDCS or EODC


class SimulateContra(_Input, frozen=True):
    side_id: int


class ProduceFile(_Input, frozen=True):
    kind: FileKind
    produced_at: int


class PruneDay(_Input, frozen=True):
    pass


class AddAccount(_Input, frozen=True):
    account: Account


class SetPassword(_Input, frozen=True):
    name: str
    password_hash: str
    set_at: int


class SetDisabled(_Input, frozen=True):
    name: str
    disabled: bool


class SetEntitlement(_Input, frozen=True):
    name: str
    real_time: bool
    comprehensive: bool
    historical: bool | None = None  # None leaves it as it is


class BeginImport(_Input, frozen=True):
    token: int = 0  # each later step bears it, since another site may begin an import meanwhile


class StageReference(_Input, frozen=True):
    securities: list[Security] = []
    dealers: list[Dealer] = []
    firms: list[Firm] = []
    fill_in: bool = False  # the securities come from trade lines, which lack most terms
    token: int = 0


class CompleteImport(_Input, frozen=True):
    token: int = 0


class Retransmit(_Input, frozen=True):
    """Queue some of a TRACE firm's replies again, for the account `address`."""

    account: str
    address: str
    payloads: list[bytes]


class RecordArchive(_Input, frozen=True):
    """The file is on disk, and has been compared with the store."""

    file: ArchiveFile
    blocks: list[ArchiveBlock]


class MoveArchive(_Input, frozen=True):
    path: str
    sha256: str


class RemoveArchived(_Input, frozen=True):
    journal_ids: list[int]
    reply_ids: list[int]  # of advices


class StartRelay(_Input, frozen=True):
    """Make the site a relay for good, and note the first day that may still owe it a line."""

    resume_on: date | None = None


class RelayLines(_Input, frozen=True):
    """Another source's lines of one day, with their endings. Line 0, the Open, begins a day."""

    business_date: date
    first_sequence: int
    lines: list[bytes]
    closes: bool = False  # the last of them is the Close


class RetakeDay(_Input, frozen=True):
    """Give up a relay's lines of its last dated day, to take them again after this Open."""

    business_date: date
    opening: bytes


RelayInput = StartRelay | RelayLines | RetakeDay
RttmTick = AdvanceSide | SendNotices | SimulateContra
Tick = RttmTick | OpenDay | CloseDay | Unmask | DecidePended | Republish | ProduceFile | PruneDay
AccountChange = SetPassword | SetDisabled | SetEntitlement
ImportStep = BeginImport | StageReference | CompleteImport
ArchiveStep = RecordArchive | MoveArchive | RemoveArchived
Command = AddAccount | Retransmit | AccountChange | ImportStep | ArchiveStep
SessionChange = KeepSession | EndSession | ReleasePacket
Delivery = ConsumeReplies | PrepareEmail | FinishEmail | SessionChange
Input = Report | Delivery | StartClock | Resume | MarkTime | Tick | Command | RelayInput
