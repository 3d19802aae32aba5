"""The access file: the accounts and reference data of a load, for machines without the site."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import time_ns

import msgspec
from msgspec import Struct

from feedhandler.support.disk import replacing
from feedhandler.support.locks import Lock
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.lab.load.plan import Plan
from gateway.lab.load.provision import Provision, provision
from gateway.lab.load.site_checks import check_site, describe_site
from gateway.lab.load.targets import local_host, locked, own_authority, read_modes
from gateway.site.folder import Site
from gateway.site.settings import Settings

# The accounts and securities were made for these options.
FIXED_OPTIONS = ("dealers", "subscribers", "slow", "pollers", "seed")
_LOCK_SECONDS = 30  # for another segment to add the accounts


class Access(Struct, frozen=True):
    name: str  # new in each file
    options: dict[str, int]
    host: str
    web_port: int
    ca: str
    settings: Settings  # only the sections that a load must obey
    provision: Provision
    start_at: int | None = None  # for segments that share the site's folder


def read_access(path: Path) -> Access:
    try:
        access = msgspec.json.decode(path.read_bytes(), type=Access)
    except msgspec.DecodeError as error:
        raise GatewayError(
            f"{path} is not an access file ({error}): make one with load --site --write-access."
        ) from None
    if access.options.keys() != set(FIXED_OPTIONS):
        raise GatewayError(f"{path} has been altered: make another with load --write-access.")
    return access


def write_access(site: Site, plan: Plan, host: str | None, path: Path) -> None:
    with locked(site, 0):
        _write(_grant(site, plan, host, None), path)


@contextmanager
def shared_access(site: Site, plan: Plan, start_at: int) -> Iterator[Access]:
    """For segments that can all see the site's folder. The first to come adds the accounts."""
    path = site.data / "load-access.json"
    with locked(site, _LOCK_SECONDS):
        access = read_access(path) if path.exists() else None
        if access is None or access.start_at != start_at:
            _write(access := _grant(site, plan, None, start_at), path)
    for name, value in access.options.items():
        if getattr(plan, name) != value:
            raise GatewayError(f"Another segment has --{name} {value}: give all the same options.")
    try:
        yield access
    finally:
        with Lock(site.data / "load.lock") as lock:
            is_over = time_ns() // 1000 > start_at and lock.take() and path.exists()
            if is_over and read_access(path).name == access.name:
                path.unlink()


def _grant(site: Site, plan: Plan, host: str | None, start_at: int | None) -> Access:
    found = describe_site(site)
    check_site(site, found, plan)
    settings = found.settings
    return Access(
        name=secrets.token_hex(8),
        options={name: getattr(plan, name) for name in FIXED_OPTIONS},
        host=host or local_host(settings),
        web_port=found.ports["web"],
        ca=ca.read_text() if (ca := own_authority(site, settings)) else "",
        settings=Settings(
            feed=settings.feed, web=settings.web, site=settings.site, calendar=settings.calendar
        ),
        provision=provision(site, settings, plan, read_modes(plan), wall_time(found.now).date()),
        start_at=start_at,
    )


def _write(access: Access, path: Path) -> None:
    with replacing(path, 0o600) as file:
        file.write(msgspec.json.encode(access) + b"\n")
