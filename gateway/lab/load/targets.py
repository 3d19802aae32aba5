"""What a load is aimed at: a site, or any feed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from multiprocessing.connection import Connection
from pathlib import Path

import trio

from feedhandler.support.locks import Lock
from feedhandler.transport.connection import Resolver, describe, endpoint, resolve_with_system
from feedhandler.transport.connection_settings import ConnectionSettings
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.lab.load.messages import Address, DealerConfig, SubscriberConfig, SubscriberSpec
from gateway.lab.load.plan import Plan, ReadMode
from gateway.lab.load.provision import Provision, provision
from gateway.lab.load.site_checks import check_site, describe_site
from gateway.net.tls_policy import certificates_of
from gateway.server.admin import Description
from gateway.site.folder import Site
from gateway.site.settings import Settings

_TIMEOUT_SECONDS = 30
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


@contextmanager
def locked(site: Site, patience_seconds: float) -> Iterator[None]:
    with Lock(site.data / "load.lock") as lock:
        if not lock.take(patience_seconds):
            raise GatewayError(f"Another load is using {site.folder}: wait for it.")
        yield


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
    with locked(site, 0):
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
