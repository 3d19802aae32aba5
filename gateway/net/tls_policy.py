"""What a new connection meets before it logs in: the allow-list, and then TLS.

All of it can be replaced while the site runs. Open connections keep what they began with.
"""

import asyncio
import ipaddress
import ssl
from contextlib import suppress
from datetime import UTC, datetime

import structlog
from msgspec import Struct
from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.site.certificates import is_signed_by, names_in, read_chain, server_context
from gateway.site.folder import Site
from gateway.site.settings import Settings, Tls, network_of

log = structlog.get_logger()

_RELOADED = (("tls", "certificate"), ("tls", "key"), ("tls", "client_ca"), ("listen", "allow"))


class CertificateState(Struct, frozen=True, kw_only=True):
    purpose: str  # server, authority or client_ca
    serial: str
    names: list[str]
    valid_from: datetime
    expires_at: datetime


def certificates_of(site: Site, tls: Tls) -> list[CertificateState]:
    """The server's comes first. A file of several lasts as long as the first to expire."""
    files = {"server": read_chain(site.folder / tls.certificate)}
    with suppress(GatewayError):  # a site with its own authority may have removed ours
        ours = read_chain(site.ca_file)[0]
        if is_signed_by(files["server"][0], ours):
            files["authority"] = [ours]
    if tls.client_ca:
        files["client_ca"] = read_chain(site.folder / tls.client_ca)
    return [
        CertificateState(
            purpose=purpose,
            serial=f"{chain[0].serial_number:x}",
            names=[str(name.value) for name in names_in(chain[0])],
            valid_from=max(one.not_valid_before_utc for one in chain),
            expires_at=min(one.not_valid_after_utc for one in chain),
        )
        for purpose, chain in files.items()
    ]


class Admission:
    """One reading of the settings, and of the files that they name."""

    def __init__(self, site: Site, settings: Settings) -> None:
        self.settings = settings
        self._site, self._tls = site, settings.tls
        self._networks = [network_of(text) for text in settings.listen.allow]
        self._streams = self._context(ssl.CERT_REQUIRED)
        # A health check has no certificate, so the web port leaves the refusal to its routes.
        self._web = self._context(ssl.CERT_OPTIONAL)
        self.certificates = certificates_of(site, settings.tls)

    def allows(self, address: str) -> bool:
        if not self._networks:
            return True
        peer = ipaddress.ip_address(address)
        peer = getattr(peer, "ipv4_mapped", None) or peer
        return any(peer in network for network in self._networks)

    def context(self, port: str) -> ssl.SSLContext:
        return self._web if port == "web" else self._streams

    @property
    def out_of_date(self) -> str | None:
        server, now = self.certificates[0], datetime.now(UTC)
        name = f"A certificate in {self._site.folder / self._tls.certificate}"
        if server.expires_at <= now:
            return f"{name} expired on {server.expires_at:%Y-%m-%d}: renew it."
        if server.valid_from > now:
            return f"{name} is not valid until {server.valid_from:%Y-%m-%d %H:%M} UTC: wait for it."
        return None

    def _context(self, of_clients: ssl.VerifyMode) -> ssl.SSLContext:
        folder, tls = self._site.folder, self._tls
        context = server_context(folder / tls.certificate, folder / tls.key)
        if tls.client_ca:
            context.verify_mode = of_clients
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # it need not be a root
            try:
                context.load_verify_locations(folder / tls.client_ca)
            except OSError:
                raise GatewayError(
                    f"Cannot use {folder / tls.client_ca}: tls.client_ca must name a PEM file of "
                    "authorities' certificates."
                ) from None
        return context


class TlsPolicy:
    def __init__(self, site: Site, settings: Settings) -> None:
        self._site, self._settings = site, settings
        self._first_file = site.settings()
        self._reloading = asyncio.Lock()
        self.admission = Admission(site, settings)
        self.reload_failure: str | None = None  # until a reload succeeds
        if cause := self.admission.out_of_date:
            log.warning("clients will refuse this site's certificate", cause=cause)

    async def reload(self) -> None:
        """Take all that is new, or raise `GatewayError` and keep all that is old."""
        async with self._reloading:
            try:
                self.admission = await asyncio.to_thread(self._read)
            except (GatewayError, ValueError) as error:  # a malformed extension, or file name
                self.reload_failure = str(error)
                log.warning("reload refused", cause=str(error))
                raise GatewayError(f"{error} The gateway goes on as it was.") from None
            self.reload_failure = None
            server, settings = self.admission.certificates[0], self.admission.settings
            log.info(
                "reloaded",
                serial=server.serial,
                expires_at=server.expires_at.isoformat(),
                allow=settings.listen.allow or "all",
                client_ca=settings.tls.client_ca or None,
            )

    async def reload_at(self, asked: asyncio.Event) -> None:
        while await asked.wait():
            asked.clear()
            with suppress(GatewayError):  # which is logged, and shows in the status
                await self.reload()

    def _read(self) -> Admission:
        settings, file = self._settings, self._site.settings()
        for name, key in _RELOADED:
            section = getattr(settings, name)
            if getattr(section, key) == getattr(getattr(self._first_file, name), key):  # no --set
                section = replace(section, **{key: getattr(getattr(file, name), key)})
                settings = replace(settings, **{name: section})
        admission = Admission(self._site, settings)
        if cause := admission.out_of_date:
            raise GatewayError(cause)
        return admission
