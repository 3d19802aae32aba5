"""What a load is aimed at, and the checks that come before any of it is sent."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import trio

from feedhandler.support.locks import Lock
from feedhandler.transport.connection import Resolver, describe, endpoint, resolve_with_system
from feedhandler.transport.connection_settings import ConnectionSettings
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.base.worker_process import WorkerProcess
from gateway.lab.load.plan import (
    Address,
    DealerConfig,
    Plan,
    ReadMode,
    SubscriberConfig,
    SubscriberSpec,
)
from gateway.lab.load.provision import Provision, provision
from gateway.net.tls_policy import certificates_of
from gateway.server.admin import Describe, Description
from gateway.server.commands import running_gateway
from gateway.site.folder import Site
from gateway.site.settings import Settings
from protocol.business_days import CLOSE_TIME, EASTERN, BusinessCalendar

_TIMEOUT_SECONDS = 30
_FASTEST_CLOCK = 10  # any faster, and a few seconds in a queue would make a report late
_CLOSING_MARGIN = timedelta(minutes=1)
OWN_SETTINGS = (
    *("feed.port=0", "queue.port=0", "web.port=0", "site.beta=true"),
    *("feed.login_interval_seconds=0", "feed.connections_per_user=100000"),
    "web.request_interval_seconds=0",
)
_EVERY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "127.0.0.1"}


@dataclass(frozen=True, slots=True)
class AddressOverride:
    """Where a site's subscribers connect, if not straight to it: a proxy or a load balancer."""

    host: str | None = None
    port: int | None = None
    web_host: str | None = None
    web_port: int | None = None
    ca: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    resolver: Resolver = resolve_with_system


@dataclass(frozen=True, slots=True)
class Target:
    name: str
    subscribers: SubscriberConfig
    dealers: DealerConfig | None = None
    site: Site | None = None
    alone: bool = False
    publisher: Connection | None = None  # with --feed-only, to the process that serves the site
    direct: tuple[Address, Address] | None = None  # the site's feed and web API, with no detour
    observers: dict[str, object] = field(default_factory=dict)  # further processes' configurations


def read_modes(plan: Plan) -> list[ReadMode]:
    prompt = [ReadMode.PROMPT] * (plan.subscribers - plan.slow - plan.pollers)
    return [*prompt, *[ReadMode.SLOW] * plan.slow, *[ReadMode.POLLING] * plan.pollers]


def look_up(
    host: str, port: int, ca: Path | None, settings: AddressOverride | ConnectionSettings
) -> Address:
    async def resolve() -> tuple[str, ...]:
        with trio.fail_after(_TIMEOUT_SECONDS):
            return tuple(await settings.resolver(host, port))

    try:
        return Address(host, trio.run(resolve), port, ca, settings.certificate, settings.key)
    except (OSError, trio.TooSlowError) as error:
        raise GatewayError(f"Cannot find {host} ({describe(error)}): check the name.") from None


def foreign_feed(plan: Plan, connection: ConnectionSettings) -> Target:
    """It may be the MSRB's, so nothing but logins and paced requests ever go to it."""
    if plan.pollers > 1 and connection.pace_seconds:
        raise GatewayError(
            f"One account is too few for {plan.pollers} pollers, since it may ask only every "
            f"{connection.pace_seconds:g} seconds: use --pollers 1, let --site create accounts, "
            "or give --pace-seconds 0 for a server of your own."
        )
    password, ca = connection.password, connection.ca
    feed = look_up(connection.host, connection.port, ca, connection)
    web = replace(feed, port=connection.web_port)
    if plan.pollers:
        web = look_up(connection.web_host, connection.web_port, ca, connection)
    config = SubscriberConfig(
        specs=[
            SubscriberSpec(n, read_mode, connection.user)
            for n, read_mode in enumerate(read_modes(plan), 1)
        ],
        password=password if isinstance(password, str) else password(),
        feed=feed,
        web=web,
        login_gap_seconds=connection.retry_seconds,
        pace_seconds=connection.pace_seconds,
        poll_seconds=0.1,
        silence_seconds=connection.silence_seconds,
        foreign=True,
    )
    return Target(f"the feed at {endpoint(connection.host, connection.port)}", config)


def describe_site(site: Site, patience_seconds: float = _TIMEOUT_SECONDS) -> Description:
    cure = f"start it with `rtrs-gateway serve {site.folder} --set site.beta=true`"
    with running_gateway(site, patience_seconds, cure) as gateway:
        description = gateway.answer_to(Describe()).description
    assert description is not None
    return description


def check_site(site: Site, found: Description, plan: Plan) -> None:
    name, settings, now = site.folder, found.settings, wall_time(found.now)
    if "feed" not in found.ports:
        raise GatewayError(f"{name} forwards its reports, so it is sent no load: use a gateway.")
    if plan.dealers and "queue" not in found.ports:
        raise GatewayError(
            f"{name} is a relay, which takes no reports: give --dealers 0, or name its gateway "
            "with --site and the relay with --host, --port and --user."
        )
    if not settings.site.beta:
        raise GatewayError(
            f"{name} is not marked as a test platform, so it is sent no load: if it is one, serve "
            "it with --set site.beta=true."
        )
    if found.why_not_ready:
        cure = "see its log" if settings.site.active else "serve it with --set site.active=true"
        raise GatewayError(f"{name} is not ready, because {found.why_not_ready}: {cure}.")
    if plan.dealers and found.speed > _FASTEST_CLOCK:
        raise GatewayError(
            f"The clock of {name} runs {found.speed:g} times as fast as the real one, so reports "
            f"would be late by chance: serve it with a --speed of at most {_FASTEST_CLOCK}."
        )
    ends = now + timedelta(seconds=plan.seconds * found.speed) + _CLOSING_MARGIN
    if not found.is_open or ends >= datetime.combine(now, CLOSE_TIME):
        calendar = settings.policy().calendar
        day = calendar.on_or_after(now.date() + timedelta(days=found.is_open or now.hour >= 6))
        state = "would close during the run" if found.is_open else "is closed"
        raise GatewayError(
            f"{name} {state}, since its time is {now:%a %F %H:%M}: wait for the Open, or move a "
            f"simulated clock with `rtrs-gateway clock {name} --to {day}T09:30:00`."
        )
    interval = settings.web.request_interval_seconds
    if plan.pollers and plan.dealers and interval and not (plan.relays or plan.own_relay):
        most = settings.feed.batch_size / interval
        if plan.rate is None or plan.rate > most:
            raise GatewayError(
                f"A poller of {name} can take only {most:g} lines a second: lower --rate, or "
                "serve it with --set web.request_interval_seconds=0."
            )


def own_authority(site: Site, settings: Settings) -> Path | None:
    """None if another signed the site's certificate."""
    is_ours = any(one.purpose == "authority" for one in certificates_of(site, settings.tls))
    return site.ca_file if is_ours else None


def _direct(site: Site, found: Description, local: str, override: AddressOverride) -> Address:
    """The site's own feed. --host and --ca may be a proxy's or a relay's, and so not fit it."""
    server, *_ = certificates_of(site, found.settings.tls)
    names = [name.replace("*", "site") for name in server.names]
    host = next((one for one in (local, override.host) if one in names), None)
    plain = replace(override, resolver=resolve_with_system)
    address = look_up(
        local, found.ports["feed"], own_authority(site, found.settings) or override.ca, plain
    )
    return replace(address, host=host or next(iter(names), local))


def local_host(settings: Settings) -> str:
    return _EVERY_ADDRESS.get(settings.listen.host, settings.listen.host)


def site_subscribers(
    made: Provision, settings: Settings, feed: Address, web: Address
) -> SubscriberConfig:
    return SubscriberConfig(
        specs=made.specs,
        password=made.password,
        feed=feed,
        web=web,
        pace_seconds=settings.web.request_interval_seconds,
        poll_seconds=1,
        silence_seconds=max(120, 2 * settings.feed.heartbeat_seconds),
    )


def site_dealers(
    made: Provision, settings: Settings, plan: Plan, queue: Address, offering_day: date = date.min
) -> DealerConfig:
    return DealerConfig(
        plan=plan,
        queue=queue,
        password=made.password,
        securities=made.securities,
        dealers=made.dealers,
        unmatched=made.unmatched,
        calendar=settings.policy().calendar,
        offering_day=offering_day,
    )


@contextmanager
def named_site(
    site: Site, plan: Plan, override: AddressOverride, *, own: bool = False
) -> Iterator[Target]:
    found = describe_site(site)
    check_site(site, found, plan)
    settings, ports = found.settings, found.ports
    if settings.tls.client_ca and not override.certificate:
        raise GatewayError(f"{site.folder} requires a client certificate: give --certificate.")
    local = local_host(settings)
    ca, host = override.ca or site.ca_file, override.host or local
    feed = look_up(host, override.port or ports["feed"], ca, override)
    web = look_up(override.web_host or host, override.web_port or ports["web"], ca, override)
    direct = _direct(site, found, local, override)
    with Lock(site.data / "load.lock") as lock:
        if not lock.take():
            raise GatewayError(f"Another load is using {site.folder}: wait for it.")
        today = wall_time(found.now).date()
        modes = [] if plan.relays or plan.own_relay else read_modes(plan)
        made = provision(site, settings, plan, modes, today)
        dealers = None
        if plan.dealers:
            # Reports go only where the beta site itself says that it listens, never by a detour.
            queue = replace(direct, port=ports["queue"])
            dealers = site_dealers(made, settings, plan, queue, today if own else date.min)
        subscribers = site_subscribers(made, settings, feed, web)
        name = "a temporary site" if own else f"the site {site.folder}"
        both = direct, replace(direct, port=ports["web"])
        yield Target(name, subscribers, dealers, site, alone=own, direct=both)


def start_server(stack: ExitStack, name: str, site: Site, *command: str, **popen: Any) -> None:
    """Run `serve` or `relay` on a temporary site, and return once it listens."""
    log = site.folder.with_suffix(".log")
    worker = WorkerProcess(
        "gateway.cli.main:main",
        *command,
        site.folder,
        *(f"--set={one}" for one in OWN_SETTINGS),
        stdout=subprocess.DEVNULL,
        stderr=stack.enter_context(log.open("wb")),
        start_new_session=True,  # Ctrl-C is ours to handle: the last replies must still come
        **popen,
    )
    stack.callback(worker.close)
    give_up_at = time.monotonic() + _TIMEOUT_SECONDS
    while json.dumps("serving") not in log.read_text():
        if worker.process.poll() is not None or time.monotonic() > give_up_at:
            raise GatewayError(f"{name} did not start ({last_words(site)}).")
        time.sleep(0.02)


def last_words(site: Site) -> str:
    """The end of the log of a server that `start_server` started."""
    said = site.folder.with_suffix(".log").read_text()
    return said.strip().rpartition("\n")[2].rstrip(".") or "it said nothing"


@contextmanager
def own_site(plan: Plan) -> Iterator[Target]:
    """A real `serve` process, with nothing changed but its ports and its limits on one user."""
    day = BusinessCalendar().on_or_after(datetime.now(EASTERN).date())
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtrs-load-")))
        site = Site.create(folder / "site")
        start_server(stack, "The temporary gateway", site, "serve", "--clock", f"{day}T10:00:00")
        yield stack.enter_context(named_site(site, plan, AddressOverride(), own=True))
