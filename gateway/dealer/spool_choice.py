"""Finds the spool of an account at a site.

No message names the site, so it is known by its addresses and its certificate's authorities. A
wrong guess would report trades twice, or pass them as sent, so a doubt stops the command.
"""

import asyncio
import os
import re
import ssl
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from hashlib import sha256
from pathlib import Path
from urllib.parse import quote

from platformdirs import user_state_path

from feedhandler.support.disk import replacing
from gateway.base.errors import GatewayError
from gateway.dealer.addresses import Owner
from gateway.dealer.links import SITE_SECONDS, AnyLogin, reaches_gateway
from gateway.dealer.retries import Warn
from gateway.dealer.spool_file import SharedSpool, Summary, open_spool, summary_of
from gateway.reporting.files import StrPath

_NAME = "rtrs-dealer"
_AUTHORITIES = "authorities"  # a file in the spool's folder, with a fingerprint on each line
_SYSTEM = "system"
_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----")


@asynccontextmanager
async def spool_for(
    login: AnyLogin, named: StrPath | None, warn: Warn
) -> AsyncIterator[tuple[SharedSpool, Path]]:
    """Open the named spool, or else the account's default one, and give its folder too."""
    folder = await _default_folder(login, warn) if named is None else Path(named)
    was = summary_of(folder)
    with open_spool(folder, str(login)) as spool:
        known, trusted = _known_authorities(folder, login.ca), _authorities(login.ca).keys()
        if not (was and was.is_bound and known):
            _record_authorities(folder, trusted)
        elif known.isdisjoint(trusted):
            warn(
                f"The spool {folder} was used under another authority: if this is a new site, "
                "give it its own --spool, since what the old one answered is not sent again."
            )
        elif not (folder / _AUTHORITIES).exists():
            _record_authorities(folder, known)
        yield spool, folder


def move_spool(owner: Owner, ca: StrPath | None, named: StrPath | None) -> Summary:
    """Say that a spool's site is now at these addresses. Return the spool as it was."""
    if named is None:
        found = _default_spools(owner.user)
        found = [one for one in found if one.is_bound] or found
    else:
        found = list(filter(None, [summary_of(Path(named))]))
    if not found:
        where = f"{owner.user} has no default spool" if named is None else f"{named} is no spool"
        raise GatewayError(f"{where}: name the one to move with --spool.")
    if len(found) > 1:
        raise GatewayError(f"{_has(found)}: name the one to move with --spool.")
    with open_spool(found[0].folder, str(owner), moving=True):
        _record_authorities(found[0].folder, _authorities(ca))
    return found[0]


async def _default_folder(login: AnyLogin, warn: Warn) -> Path:
    owner, spools = Owner.parse(str(login)), _default_spools(login.user)
    bound = [one for one in spools if one.is_bound]
    here = [one for one in bound or spools if one.owner.shares_an_address_with(owner)]
    fitting = [one for one in here if not bound or await _has_same_authority(one.folder, login)]
    name = _folder_name(login)
    # Release 0.1.0 may have made several for one site. It would use the one of this name.
    released = [one for one in fitting if one.folder.name == name and len(owner.addresses) == 1]
    chosen = released or fitting
    if len(chosen) > 1:
        raise GatewayError(f"{_has(chosen)}, and each fits {login}: name one with --spool.")
    if chosen:
        if others := [one for one in here if one.is_bound and one not in chosen]:
            warn(f"Using the spool {chosen[0].folder}. {_has(others)} too, which is not read.")
        return chosen[0].folder
    unsent = [one for one in spools if one.has_reports and not one.is_bound]
    if unsent:
        warn(f"{_has(unsent)}, whose reports never left and are not sent now.")
    if bound:
        doubt = "has not shown a certificate from its authority" if here else "is another address"
        link = "--host, --port" if reaches_gateway(login) else "--amqp, --send-to"
        raise GatewayError(
            f"{_has(here or bound)}, but {login} {doubt}, so nothing was done: if it is the same "
            f"site, run `rtrs-dealer move` with this {link}, --user and --ca, and if it is "
            "another, give it its own --spool."
        )
    folder = user_state_path(_NAME, appauthor=False) / name
    warn(f"Beginning the spool {folder}, which knows of no earlier report.")
    return folder


def _has(spools: Sequence[Summary]) -> str:
    each = (f"the spool {one.folder} for {','.join(one.owner.addresses)}" for one in spools)
    return f"{spools[0].owner.user} has {' and '.join(each)}"


def _default_spools(user: str) -> list[Summary]:
    # Release 0.1.0 used Linux's folder on every system.
    earlier = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / _NAME
    roots = {root.resolve() for root in (user_state_path(_NAME, appauthor=False), earlier)}
    found = map(summary_of, sorted(one for root in roots for one in root.glob(f"{user}@*")))
    return [one for one in found if one and one.owner.user == user]


def _folder_name(login: AnyLogin) -> str:
    """As release 0.1.0 named it."""
    host, port = login._addresses[0]
    if not reaches_gateway(login):  # a broker has many queues
        host += f"-{_fingerprint(str(login).encode())}"
    site = f"-{_fingerprint(Path(login.ca).read_bytes())}" if login.ca else ""
    return f"{login.user}@{quote(host, '')}-{port}{site}"


async def _has_same_authority(folder: Path, login: AnyLogin) -> bool:
    """If the CA file has gained an authority, a site must still be certified by an earlier one."""
    known, trusted = _known_authorities(folder, login.ca), _authorities(login.ca)
    if known.issuperset(trusted):
        return True
    if earlier := "".join(trusted.get(one, "") for one in known):
        context = ssl.create_default_context(cadata=earlier)
        for address in login._addresses:
            with suppress(OSError):
                async with asyncio.timeout(SITE_SECONDS):
                    _, writer = await asyncio.open_connection(*address, ssl=context)
                writer.transport.abort()
                return True
    return False


def _authorities(ca: StrPath | None) -> dict[str, str]:
    """Each certificate by its fingerprint, which for a site's ca.pem is also the whole file's."""
    if ca is None:
        return {_SYSTEM: ""}
    data = Path(ca).read_bytes()
    found = (ssl.PEM_cert_to_DER_cert(one.decode()) for one in _CERTIFICATE.findall(data))
    certificates = {_fingerprint(one.encode()): one for one in map(ssl.DER_cert_to_PEM_cert, found)}
    return certificates or {_fingerprint(data): ""}


def _known_authorities(folder: Path, ca: StrPath | None) -> set[str]:
    with suppress(FileNotFoundError):
        return set((folder / _AUTHORITIES).read_text("ascii", "replace").split())
    # Release 0.1.0 kept only the CA file's fingerprint, in the name of a default spool.
    if not (name := re.fullmatch(r"\w+@.+?-\d{1,5}(?:-([0-9a-f]{8}))?", folder.name)):
        return set()
    if ca is not None and name[1] == _fingerprint(Path(ca).read_bytes()):
        return set(_authorities(ca))
    return {name[1] or _SYSTEM}


def _record_authorities(folder: Path, fingerprints: Collection[str]) -> None:
    with replacing(folder / _AUTHORITIES, 0o600) as file:
        file.write("".join(f"{one}\n" for one in sorted(fingerprints)).encode())


def _fingerprint(data: bytes) -> str:
    return sha256(data).hexdigest()[:8]
