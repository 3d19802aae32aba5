"""Where a source is, who we are to it, and how gently to treat it."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from feedhandler.transport.connection import Resolver, client_context, resolve_with_system
from feedhandler.transport.proxy import Proxy
from protocol.business_days import BusinessCalendar


@dataclass(frozen=True, kw_only=True)
class ConnectionSettings:
    """The CONNECTION options of a command. `password` may be a function that reads it afresh.

    Each host may be a list, as `parse_addresses` reads it.
    """

    host: str
    port: int
    user: str
    password: str | Callable[[], str] = field(repr=False)
    web_host: str
    file_host: str
    web_port: int
    ca: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    resolver: Resolver = resolve_with_system
    proxy: Proxy | None = None
    retry_seconds: float = 30
    silence_seconds: float = 120
    pace_seconds: float = 5
    calendar: BusinessCalendar = field(default_factory=BusinessCalendar)

    def tls_context(self) -> ssl.SSLContext:
        return client_context(self.ca, self.certificate, self.key)
