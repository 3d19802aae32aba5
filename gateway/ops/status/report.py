"""A site at one moment. `status --json` prints this, so add fields and rename none."""

from datetime import date, datetime
from typing import Literal

from msgspec import Struct

from gateway.mail.send_schedule import MailState
from gateway.net.tls_policy import CertificateState

Mode = Literal["single", "cluster", "relay", "playback", "forward"]
SiteRole = Literal["active", "standby", "inactive", "stopped"]


class DayState(Struct, frozen=True, kw_only=True):
    business_date: date | None  # a relay learns it from the day's first trade
    closed: bool
    last_sequence: int  # of a trade


class SubscriberState(Struct, frozen=True, kw_only=True):
    user: str
    address: str
    lag_lines: int  # published, and not yet acknowledged by its host
    stalled_seconds: float = 0  # for which its host has been seen to take none of what waits


class CutOffState(Struct, frozen=True, kw_only=True):
    """A subscriber that stalled until it was cut off, and has not logged in since."""

    user: str
    address: str
    seconds_ago: float


class UnreadState(Struct, frozen=True, kw_only=True):
    """A reply queue that is not empty."""

    account: str
    seconds: float  # since a reply was last taken, on the site's clock
    subscribed: bool  # whether any client is there to take them


class PasswordState(Struct, frozen=True, kw_only=True):
    user: str
    expires_at: datetime


class DiskState(Struct, frozen=True, kw_only=True):
    store_bytes: int  # with its logs and checksums
    free_bytes: int
    size_bytes: int
    backed_up_at: datetime | None = None


class ClusterState(Struct, frozen=True, kw_only=True):
    name: str
    active_site: str | None
    standbys: list[str]  # the other sites that could take over
    in_touch: bool
    lag_records: int


class RelayState(Struct, frozen=True, kw_only=True):
    upstream: str
    state: str
    lag_messages: int
    lag_days: int
    behind_seconds: float
    halted: str | None


class SpoolState(Struct, frozen=True, kw_only=True):
    account: str
    waiting: int  # reports that upstream does not have
    oldest_seconds: float  # the age of the oldest of those
    overdue: int  # those past their reporting deadline
    unanswered: int  # reports that upstream has, and has not answered
    unanswered_too_long: int
    in_doubt: int  # reports that may have left, and are not sent again
    withheld: int  # CTCI messages whose day ended while they waited
    replies_waiting: int
    connected: bool = False
    fault: str | None = None  # why it has no link
    write_fault: str | None = None  # why it could not take its latest reports
    stuck: bool = False


class ForwardState(Struct, frozen=True, kw_only=True):
    upstream: str | None  # None for a stopped site
    through_broker: bool = False
    accounts: list[SpoolState]
    reply_fault: str | None = None  # why a shared reply queue is not being read
    unrouted: int  # replies that fit no account
    advised: int = 0  # reports since the start in which the local check found a fault
    unchecked: int = 0  # those that it had no time for
    advice: list[str] = []  # the latest


ModeState = ClusterState | RelayState | ForwardState


class StatusReport(Struct, frozen=True, kw_only=True):
    """For a stopped site, what only a running gateway knows is None or empty."""

    site: str
    version: str
    taken_at: datetime
    started_at: datetime | None = None
    mode: Mode
    role: SiteRole
    ready: bool = False
    why_not_ready: str | None
    fault: str | None = None  # why it cannot do its work, whatever its role
    clock: Literal["real", "simulated", "relayed"] | None  # None if it has never served
    time: datetime | None  # naive Eastern; for a stopped site, the last that it stored
    day: DayState | None
    host: str
    ports: dict[str, int]
    allow: list[str]  # none allows all
    subscribers: list[SubscriberState] = []  # the furthest behind first
    subscribers_cut_off: list[CutOffState] = []  # in the last hour, the latest first
    queue_connections: int = 0
    reports_waiting: int = 0  # inputs of any kind with the sequencer
    reports_pended: int | None  # None if the store did not answer in time
    busy_seconds: float = 0  # in the present batch
    replies_waiting: dict[str, int]  # the queues that are not empty, deepest first
    replies_unread: list[UnreadState] = []  # of enabled accounts, on the active site; longest first
    cluster: ClusterState | None = None
    relay: RelayState | None = None
    forward: ForwardState | None = None
    bridge_connected: bool | None = None  # None without a bridge
    mail: MailState | None = None  # None while mail is off
    certificates: list[CertificateState]
    reload_failure: str | None = None
    passwords: list[PasswordState]  # those that expire first, soonest first
    disk: DiskState | None  # None if it did not answer in time
    problems: list[str] = []  # someone must act now
    warnings: list[str] = []  # someone must act soon
