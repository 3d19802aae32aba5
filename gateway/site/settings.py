"""A site's settings: `gateway.toml`, then `--set`.

The sentence under each setting is its row in the manual, which `make docs` writes.
"""

import difflib
import ipaddress
import re
import tomllib
from collections.abc import Iterable, Iterator
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin

import msgspec
from msgspec import Meta, Struct

from feedhandler.support.encoding import to_text
from gateway.base.errors import GatewayError
from gateway.core.mail import is_address
from gateway.core.policy import Policy, RttmSettings, RuleSettings, TraceSettings
from gateway.core.rtrs.codes import CODES, CodeStatus
from protocol.business_days import BusinessCalendar
from protocol.ctci import MAX_CHARACTERS

_YEAR_SECONDS = 366 * 86_400
_MAX_TOLERANCE_DOLLARS = 1000
_NATS_URL = re.compile(
    r"((nats|tls)://)?([^\s/@\[\]?#]+@)?([\w.-]+|\[[0-9a-fA-F:]+\])(:(?P<port>[0-9]{1,5}))?/?",
    re.ASCII,
)

Port = Annotated[int, Meta(ge=0, le=65535)]  # 0 takes any free port
HostOrOff = Annotated[str, Meta(pattern=r"^([\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-fA-F:]*)\Z")]
Count = Annotated[int, Meta(ge=1)]
Seconds = Annotated[float, Meta(gt=0, le=_YEAR_SECONDS)]
SecondsOrOff = Annotated[float, Meta(ge=0, le=_YEAR_SECONDS)]


class Listen(Struct, frozen=True):
    host: Annotated[str, Meta(pattern=r"^[!-~]+\Z")] = "127.0.0.1"  # "" would mean every address
    """The address of all three ports; `::` is every IPv4 and IPv6 address."""
    allow: tuple[str, ...] = ()
    """The addresses and networks that may connect; an empty list allows all."""


class Tls(Struct, frozen=True):
    certificate: str = "certs/server.pem"
    """The server's certificate, followed by any intermediates."""
    key: str = "certs/server.key"
    """The server's private key."""
    client_ca: str = ""
    """If set, clients must show a certificate from an authority in this file."""


class Feed(Struct, frozen=True):
    port: Port = 7001
    """The feed's port."""
    heartbeat_seconds: Seconds = 60
    """The silence before a heartbeat."""
    batch_size: Count = 500
    """The most messages in a snapshot or a GetNext answer."""
    login_interval_seconds: SecondsOrOff = 30
    """The wait after two logins in a row by one user from one address (`login_frequency`); 0 is
    off."""
    connections_per_user: Count = 4
    """A further login gets REQUEST FREQUENCY VIOLATION (`connections_per_user`)."""
    version: Annotated[str, Meta(pattern=r"^[0-9]{1,2}\.[0-9]{1,2}\Z")] = "1.10"
    """The value of tag 25."""


class Web(Struct, frozen=True):
    port: Port = 7443
    """The port of the web API and the portal."""
    request_interval_seconds: SecondsOrOff = 5
    """A user's sooner request to the same API route gets 429 (`request_frequency`); 0 is off."""
    open_metrics: bool = False
    """Serves `/metrics` without a login."""


class PortalSettings(Struct, frozen=True):
    idle_seconds: Seconds = 3600
    """A session ends after this long unused."""
    session_seconds: Seconds = 16 * 3600  # a business day, from Open to Close
    """A session ends after this long in all."""
    sessions_per_user: Count = 32
    """A further login ends the least recently used session."""
    password_warning_days: Annotated[float, Meta(ge=0, le=36_500)] = 14
    """Pages warn this long before a password expires."""


class Queue(Struct, frozen=True):
    port: Port = 8883
    """The report queue's port."""
    connections_per_user: Count = 256
    """A further connection gets "Server unavailable" (`connections_per_user`)."""


class Bridge(Struct, frozen=True):
    host: HostOrOff = ""
    """The broker, which must speak MQTT 5 over TLS."""
    port: Annotated[int, Meta(ge=1, le=65535)] = 8884
    """The broker's port."""
    accounts: tuple[Annotated[str, Meta(pattern=r"^[A-Z0-9]{1,8}\Z")], ...] = ()
    """The accounts that report through the broker."""
    client_id: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,64}\Z")] = "rtrs-gateway"
    """The prefix of each account's session, as in `rtrs-gateway-1563`."""
    user: str = "rtrs-gateway"
    """The gateway's login at the broker."""
    password_file: str = ""
    """The file whose first line is the password."""
    ca: str = ""
    """The authorities to trust, in place of the system's."""
    certificate: str = ""
    """A client certificate, if the broker asks for one."""
    key: str = ""
    """That certificate's key."""


class Mail(Struct, frozen=True):
    host: HostOrOff = ""
    """The SMTP server."""
    port: Annotated[int, Meta(ge=1, le=65535)] = 587
    """The SMTP server's port."""
    security: Literal["starttls", "tls"] = "starttls"
    """`starttls`, or `tls` from the first byte."""
    sender: str = ""
    """The `From` and envelope address, which is required."""
    user: str = ""
    """The login, if the server needs one."""
    password_file: str = ""
    """The file whose first line is the password."""
    ca: str = ""
    """The authorities to trust, in place of the system's."""
    digest_seconds: SecondsOrOff = 60
    """The time between a dealer's mails; 0 sends each at once."""
    timeout_seconds: Seconds = 60
    """The longest wait for each answer."""
    retry_seconds: Seconds = 10
    """The first wait after a failure, which doubles up to 64 times this."""
    give_up_hours: Annotated[float, Meta(gt=0, le=8784)] = 72
    """A failing mail is given up after this many real hours."""
    outbox_notices: Count = 100_000
    """A dealer's further notices are dropped while this many wait (`mail_outbox`)."""
    helo_name: Annotated[str, Meta(pattern=r"^([A-Za-z0-9-]{1,63}(\.[A-Za-z0-9-]{1,63})+)?\Z")] = ""
    """The name in `EHLO`, in place of the host's full name or else the sender's domain."""


class SiteSettings(Struct, frozen=True):
    active: bool = True
    """If false, the site answers as inactive, runs no schedule and never takes over."""
    beta: bool = False
    """Marks a test site, which accepts load tests and serves `/beta`."""


class Cluster(Struct, frozen=True):
    servers: tuple[str, ...] = ()
    """The `tls://` or `nats://` URL of every node; no others are discovered."""
    name: Annotated[str, Meta(max_length=200)] = ""
    """The site's name in logs and `handover --to`, in place of `FOLDER@HOST`."""
    stream: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,64}\Z")] = "RTRS"
    """Sites with the same stream are one cluster."""
    stream_bytes: Annotated[int, Meta(ge=2**20)] = 2**30
    """A new stream is made to drop its oldest records past this size."""
    lease_seconds: Annotated[float, Meta(ge=1, le=600)] = 6
    """The active site is replaced after this long without a write."""
    user: str = ""
    """The NATS login."""
    password_file: str = ""
    """The file that holds the password."""
    ca: str = ""
    """The authorities to trust, in place of the system's."""
    certificate: str = ""
    """A client certificate, if the nodes ask for one."""
    key: str = ""
    """That certificate's key."""


class Files(Struct, frozen=True):
    keep_days: Annotated[int, Meta(ge=1, le=36_500)] = 60
    """Calendar days that a published file and its feed messages are kept."""


class Relay(Struct, frozen=True):
    stale_seconds: Seconds = 10
    """A relay that is behind for this long answers as inactive."""


class Forward(Struct, frozen=True):
    stuck_seconds: Seconds = 60
    """A report that waits this long to be forwarded counts as stuck."""


class Accounts(Struct, frozen=True):
    password_days: Annotated[float, Meta(ge=0, le=36_500)] = 365
    """Real days until a password expires; 0 is never."""


class Calendar(Struct, frozen=True):
    closed: tuple[date, ...] = ()
    """Dates to take from SIFMA's business days."""
    opened: tuple[date, ...] = ()
    """Dates to add to SIFMA's business days."""


class Limits(Struct, frozen=True):
    # Closing the connection instead would make a stock client send the report for ever.
    payload_bytes: Count = 16 * 1024
    """A larger report is acknowledged, discarded and rejected with F999 (`payload_size`)."""
    ctci_characters: Count = MAX_CHARACTERS
    """A longer TRACE message is rejected with `INVALID FORMAT` (`payload_size`)."""
    packet_bytes: Count = 1024 * 1024
    """A larger packet closes the queue connection (`packet_size`)."""
    replies_waiting: Count = 1_000_000
    """An account's reports are not taken while this many replies are unread (`replies_waiting`)."""
    reports_waiting: Count = 2_000
    """Queue sockets are not read while this many reports await a decision (`reports_waiting`, not
    logged)."""
    block_depth: Count = 8
    """A report with deeper blocks is rejected with F999 (`block_depth`)."""
    request_line_bytes: Count = 1024
    """A longer feed request gets INVALID REQUEST, and its connection closes (`request_line`)."""
    http_head_bytes: Count = 16 * 1024
    """A larger HTTP head gets 431 (`http_head`)."""
    form_bytes: Count = 10 * 1024 * 1024
    """A larger portal upload gets 413, as does any other form over 64 KiB (`form_size`)."""
    upload_seconds: Seconds = 600
    """A slower upload gets 408 (`request_time`), and an account's third at once gets 429
    (`uploads`)."""
    login_seconds: Seconds = 10
    """A connection that has not logged in or sent its request by then is closed (`login_time`,
    `request_time`)."""
    pending_per_address: Count = 256
    """With more connections to a port not yet logged in, the oldest is closed, or the newest if all
    are under a second old (`pending_connections`)."""
    failed_logins_per_address: Count = 10
    """After this many failures, of which one is forgiven every six seconds, an address gets five
    attempts a second (`failed_logins`)."""
    stalled_seconds: Seconds = 120
    """A peer that accepts no waiting bytes for about this long is cut off (`stalled`)."""


class Settings(Struct, frozen=True):
    listen: Listen = Listen()
    tls: Tls = Tls()
    feed: Feed = Feed()
    web: Web = Web()
    portal: PortalSettings = PortalSettings()
    queue: Queue = Queue()
    bridge: Bridge = Bridge()
    mail: Mail = Mail()
    site: SiteSettings = SiteSettings()
    cluster: Cluster = Cluster()
    files: Files = Files()
    relay: Relay = Relay()
    forward: Forward = Forward()
    accounts: Accounts = Accounts()
    calendar: Calendar = Calendar()
    rules: RuleSettings = msgspec.field(default_factory=RuleSettings)
    rttm: RttmSettings = RttmSettings()
    trace: TraceSettings = TraceSettings()
    limits: Limits = Limits()

    def ports(self, *, takes_reports: bool, publishes: bool = True) -> dict[str, int]:
        feed = {"feed": self.feed.port} if publishes else {}
        queue = {"queue": self.queue.port} if takes_reports else {}
        return {**feed, **queue, "web": self.web.port}

    def policy(self) -> Policy:
        return Policy(
            rules=self.rules,
            rttm=self.rttm,
            trace=self.trace,
            calendar=BusinessCalendar(closed=self.calendar.closed, opened=self.calendar.opened),
            feed_version=self.feed.version,
            keep_days=self.files.keep_days,
            max_payload_bytes=self.limits.payload_bytes,
            max_ctci_characters=self.limits.ctci_characters,
            max_block_depth=self.limits.block_depth,
            outbox_notices=self.mail.outbox_notices if self.mail.host else 0,
        )


KEYS: dict[str, Any] = {
    f"{section.name}.{setting.name}": setting.type
    for section in msgspec.structs.fields(Settings)
    for setting in msgspec.structs.fields(section.type)
}


# Where the type's own complaint would be a regular expression.
_EXPECTED = {
    "listen.host": 'give a name or address, such as "127.0.0.1" or "0.0.0.0"',
    "feed.version": 'give two numbers as text, such as "1.10"',
    "bridge.host": "give a name or address alone, and the port as bridge.port",
    "bridge.accounts": 'give the names of accounts as text, such as ["1563"]',
    "bridge.client_id": "give letters, digits, - and _",
    "mail.host": "give a name or address alone, and the port as mail.port",
    "mail.helo_name": 'give a full host name, such as "rtrs.example.com"',
    "mail.security": 'give "starttls" or "tls", since mail never goes in the clear',
    "cluster.stream": "give letters, digits, - and _",
}


def load_settings(path: Path, overrides: Iterable[str] = ()) -> Settings:
    """Read the file, then apply each `KEY=VALUE`."""
    values = {key: _convert(key, value, str(path)) for key, value in _read(path)}
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals:
            raise GatewayError(f"--set {override} has no value: write it as KEY=VALUE.")
        values[key] = _convert(key, _from_text(key, text), "--set")
    sections: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        section, _, name = key.partition(".")
        sections.setdefault(section, {})[name] = value
    settings = msgspec.convert(sections, Settings)
    _check_rules(settings.rules)
    _check_mail(settings.mail)
    _check_trace(settings.trace)
    _check_servers(settings.cluster.servers)
    for text in settings.listen.allow:
        network_of(text)
    if bool(settings.bridge.host) != bool(settings.bridge.accounts):
        raise GatewayError("bridge.host and bridge.accounts go together: set both, or neither.")
    for key in ("rules.accrued_interest_tolerance", "rttm.money_tolerance"):
        dollars = values.get(key)
        if isinstance(dollars, Decimal) and not 0 <= dollars <= _MAX_TOLERANCE_DOLLARS:
            raise GatewayError(f"{key} must be from 0 to {_MAX_TOLERANCE_DOLLARS} dollars.")
    return settings


def _read(path: Path) -> Iterator[tuple[str, object]]:
    try:
        text = to_text(path.read_bytes())
        document = tomllib.loads(re.sub("\r\n?", "\n", text))
    except OSError as error:
        raise GatewayError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise GatewayError(f"{path} is not UTF-8 text: save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        # Text pasted from a web page can have these, and they look right.
        cure = "; retype its no-break spaces as plain ones" if "\xa0" in text else ""
        raise GatewayError(f"{path} is not valid TOML: {error}{cure}.") from None
    for section, table in document.items():
        if isinstance(table, dict):
            yield from ((f"{section}.{name}", value) for name, value in table.items())
        else:
            yield section, table


def _from_text(key: str, text: str) -> object:
    items = [item.strip() for item in text.split(",") if item.strip()]
    if get_origin(KEYS.get(key)) is tuple:
        return items
    if get_origin(KEYS.get(key)) is dict:
        return dict(item.partition(":")[::2] for item in items)
    return text


def _convert(key: str, value: object, origin: str) -> object:
    if key not in KEYS:
        (nearest,) = difflib.get_close_matches(key, KEYS, n=1, cutoff=0)
        raise GatewayError(f"There is no setting {key} (in {origin}): did you mean {nearest}?")
    try:
        converted = msgspec.convert(value, KEYS[key], strict=False)
        if isinstance(converted, Decimal) and not converted.is_finite():
            raise msgspec.ValidationError("Expected a number")
    except msgspec.ValidationError as error:
        cause = str(error).replace("`", "").removesuffix(", got str")
        cause = _EXPECTED.get(key, cause)
        shown = "that" if key == "cluster.servers" else repr(value)  # a URL may hold a password
        raise GatewayError(f"{key} cannot be {shown} (in {origin}): {cause}.") from None
    return converted


def network_of(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    """Read an entry of listen.allow. An IPv4-mapped network is the IPv4 one."""
    try:
        network = ipaddress.ip_network(text)
    except ValueError:
        raise GatewayError(
            f"listen.allow cannot hold {text!r}: give an address, or a network with no host bits "
            "set, such as 192.0.2.0/24."
        ) from None
    if mapped := getattr(network.network_address, "ipv4_mapped", None):
        return ipaddress.IPv4Network((mapped, network.prefixlen - 96))
    return network


def _check_trace(trace: TraceSettings) -> None:
    if not 0 <= trace.min_price <= trace.max_price <= trace.max_override_price <= 10_000:
        raise GatewayError(
            "trace.min_price, trace.max_price and trace.max_override_price must ascend,"
            " from 0 to 10000."
        )
    for name in ("yield_tolerance", "price_move_percent"):
        if not 0 <= getattr(trace, name) <= 10_000:
            raise GatewayError(f"trace.{name} must be from 0 to 10000.")


def _check_servers(urls: tuple[str, ...]) -> None:
    for number, url in enumerate(urls, 1):
        match = _NATS_URL.fullmatch(url)
        if not match or not 0 < int(match["port"] or 1) <= 65535:
            raise GatewayError(
                f"Server {number} of cluster.servers is no NATS URL: write it like "
                "tls://nats1.example.com:4222."
            )


def _check_mail(mail: Mail) -> None:
    if mail.host and not is_address(mail.sender):
        raise GatewayError("mail.host needs mail.sender: give one address, like rtrs@example.com.")
    if bool(mail.user) != bool(mail.password_file):
        raise GatewayError("mail.user and mail.password_file go together: set both, or neither.")


def _check_rules(rules: RuleSettings) -> None:
    for name, least, most in (
        ("price", rules.min_price, rules.max_price),
        ("yield", rules.min_yield, rules.max_yield),
    ):
        if least > most:
            raise GatewayError(f"rules.min_{name} is above rules.max_{name}: change one of them.")
    provisional = [code for code, row in CODES.items() if row.status is CodeStatus.PROVISIONAL]
    for code, replacement in rules.codes.items():
        if code not in provisional:
            raise GatewayError(
                f"rules.codes can replace only {', '.join(provisional)}, not {code}."
            )
        if not re.fullmatch(f"{code[0]}[0-9A-Z]{{3}}", replacement):
            raise GatewayError(
                f"rules.codes must replace {code} with {code[0]} and three capitals or digits."
            )
        in_use = (c for c in CODES if c != code and CODES[c].status is not CodeStatus.RETIRED)
        if replacement in {rules.codes.get(other, other) for other in in_use}:
            raise GatewayError(f"rules.codes gives {replacement} two meanings: choose another.")
