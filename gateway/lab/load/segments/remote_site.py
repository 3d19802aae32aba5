"""A beta site as another machine knows it: by an access file, and by what its web port says."""

import socket
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from http.client import HTTPException, HTTPSConnection
from pathlib import Path

import msgspec

from feedhandler.transport.connection import certificate_fault, describe, endpoint
from gateway.base.beta_status import PATH, BetaStatus
from gateway.base.errors import GatewayError
from gateway.lab.load.links import CONNECT_SECONDS, context_for
from gateway.lab.load.messages import Address
from gateway.lab.load.plan import Plan
from gateway.lab.load.segments import clocks
from gateway.lab.load.segments.access import Access
from gateway.lab.load.site_checks import check_site
from gateway.lab.load.targets import (
    AddressOverride,
    Target,
    look_up,
    site_dealers,
    site_subscribers,
)
from gateway.server.admin import Description
from gateway.site.folder import Site

_MOST_BYTES = 4096


class RemoteSite:
    def __init__(self, access: Access, override: AddressOverride) -> None:
        self.access = access
        self._override = override
        self._web = look_up(override.host or access.host, access.web_port, override.ca, override)
        self.name = endpoint(self._web.host, self._web.port)

    def status(self, patience_seconds: float = CONNECT_SECONDS) -> BetaStatus:
        with self._connection(patience_seconds) as connection:
            return self._ask(connection)

    def read_clock(self, patience_seconds: float = CONNECT_SECONDS) -> clocks.Reading:
        with self._connection(patience_seconds) as connection:
            return clocks.measure(lambda: self._ask(connection).real_time)

    def check(self, plan: Plan) -> BetaStatus:
        status = self.status()
        fields = msgspec.structs.asdict(status)
        del fields["real_time"]
        found = Description(settings=self.access.settings, **fields)
        check_site(Site(Path(self.name)), found, plan)
        return status

    def target(self, plan: Plan) -> Target:
        """Reports go to the host that has just said it is beta, at the port that it named."""
        ports, override, web = self.check(plan).ports, self._override, self._web
        settings, made = self.access.settings, self.access.provision
        subscribers = site_subscribers(
            made,
            settings,
            replace(web, port=override.port or ports["feed"]),
            look_up(override.web_host or web.host, override.web_port or web.port, web.ca, override),
        )
        dealers = None
        if plan.dealers:
            dealers = site_dealers(made, settings, plan, replace(web, port=ports["queue"]))
        return Target(f"the site at {web.host}", subscribers, dealers)

    @contextmanager
    def _connection(self, patience_seconds: float) -> Iterator[HTTPSConnection]:
        web = self._web
        context = context_for(web.ca, web.certificate, web.key)
        try:
            with closing(HTTPSConnection(web.host, web.port, context=context)) as connection:
                link = _connect(web, patience_seconds)
                connection.sock = context.wrap_socket(link, server_hostname=web.host.rstrip("."))
                yield connection
        except (OSError, HTTPException) as error:
            raise GatewayError(
                certificate_fault(web.host, [error])
                or f"Cannot ask the site at {self.name} ({describe(error)}): check --host, and "
                "that the site runs with a listen.host that this machine can reach."
            ) from None

    def _ask(self, connection: HTTPSConnection) -> BetaStatus:
        connection.request("GET", PATH)
        response = connection.getresponse()
        body = response.read(_MOST_BYTES)
        if response.status == 496:
            raise GatewayError(f"{self.name} requires a client certificate: give --certificate.")
        try:
            return msgspec.json.decode(body, type=BetaStatus)
        except msgspec.DecodeError:
            raise GatewayError(
                f"{self.name} is not marked as a test platform (HTTP {response.status} for {PATH}),"
                " so it is sent no load: if it is one, serve it with --set site.beta=true."
            ) from None


def _connect(to: Address, patience_seconds: float) -> socket.socket:
    failure: OSError = TimeoutError()
    for address in to.addresses:
        try:
            link = socket.create_connection((address, to.port), patience_seconds)
        except OSError as error:
            failure = error
        else:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return link
    raise failure


@contextmanager
def remote_site(access: Access, override: AddressOverride) -> Iterator[RemoteSite]:
    with tempfile.TemporaryDirectory(prefix="rtrs-load-") as folder:
        if access.ca and not override.ca:
            override = replace(override, ca=(ca := Path(folder, "ca.pem")))
            ca.write_text(access.ca)
        yield RemoteSite(access, override)
