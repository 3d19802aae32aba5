"""A tunnel through an HTTP CONNECT or SOCKS5 proxy. TLS runs inside it, from end to end.

No message quotes the proxy's URL or its answer, since either could hold its password.
"""

from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

from anyio.abc import SocketStream
from python_socks import ProxyConnectionError, ProxyError, ProxyType
from python_socks.async_.anyio import Proxy as Tunnel

from feedhandler.transport.addresses import Address
from feedhandler.transport.connection import check_address, describe

_SCHEMES = {
    "http": (ProxyType.HTTP, 80),
    "socks5": (ProxyType.SOCKS5, 1080),
    "socks5h": (ProxyType.SOCKS5, 1080),
}
_MAX_LOGIN_CHARACTERS = 255  # RFC 1929
_WRONG_LOGIN = (401, 407)  # tinyproxy answers a wrong password with 401
_FORBIDDEN = (403, 2)  # the second is SOCKS5's "not allowed by ruleset"


class ProxyFailed(ConnectionError):
    """There is no tunnel, and time may cure that."""

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause)
        self.cure = cure


class ProxyRefused(ProxyFailed):
    """The proxy's rules forbid the tunnel."""


class ProxyLoginRefused(ProxyRefused):
    """The proxy wants a login, or another one."""


@dataclass(frozen=True)
class Proxy:
    kind: ProxyType
    address: Address
    user: str = ""
    password: str = field(default="", repr=False)
    no_proxy: str = ""

    def __str__(self) -> str:
        return f"{self.kind.name.lower()}://{self.address}"

    @classmethod
    def parse(cls, url: str, password: str = "") -> Self:
        """Read a URL, or "env". `password` is for a URL that names a user and has none."""
        no_proxy = ""
        if url == "env":
            found = getproxies_environment()
            url, no_proxy = found.get("https") or found.get("all", ""), found.get("no", "")
            if not url:
                raise ValueError("The proxy is env, but HTTPS_PROXY and ALL_PROXY are not set.")
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            kind, port = _SCHEMES[parts.scheme]
            address = Address(parts.hostname or "", port if parts.port is None else parts.port)
            check_address(*address)
            if parts.path.strip("/") or parts.query or parts.fragment:
                raise ValueError
        except (KeyError, ValueError):
            raise ValueError(
                "The proxy is env, http://HOST:PORT or socks5://HOST:PORT, with USER@ before the "
                "host if it asks for a login, and any punctuation in that login percent-encoded."
            ) from None
        user, password = unquote(parts.username or ""), unquote(parts.password or "") or password
        if user and not password:
            raise ValueError(
                "The proxy's URL has a user but no password: give a command RTRS_PROXY_PASSWORD or "
                "--proxy-password-file, and the library USER:PASSWORD@ in the URL."
            )
        too_long = max(len(user), len(password)) > _MAX_LOGIN_CHARACTERS
        if too_long or ":" in user or not (user + password).isascii():
            raise ValueError(
                f"The proxy's user and password are each up to {_MAX_LOGIN_CHARACTERS} ASCII "
                "characters, and the user has no colon."
            )
        return cls(kind, address, user, password, no_proxy)

    def serves(self, site: Address) -> bool:
        return not proxy_bypass_environment(str(site), {"no": self.no_proxy})

    async def connect(self, host: str, port: int) -> SocketStream:
        """If `host` is a name, the proxy resolves it."""
        tunnel = Tunnel(self.kind, *self.address, self.user, self.password, rdns=True)
        try:
            return await tunnel.connect(host.encode("idna").decode(), port)
        except BaseExceptionGroup as group:  # as in `open_tcp`
            raise group.exceptions[0] from None
        except ProxyConnectionError as error:
            cause = f"the proxy cannot be reached: {describe(error.__cause__ or error)}"
            raise ProxyFailed(cause, "check --proxy, and that the proxy is running") from None
        except ProxyError as error:
            raise self._explain(error) from None

    def _explain(self, error: ProxyError) -> ProxyFailed:
        code = error.error_code
        # python-socks gives no code for a login that SOCKS5 refuses.
        if code in _WRONG_LOGIN or (code is None and "authentication" in str(error)):
            cause = "the proxy refuses our login" if self.user else "the proxy asks for a login"
            return ProxyLoginRefused(cause, "check the user in the proxy's URL, and its password")
        if code in _FORBIDDEN:
            cure = "ask the proxy's operator to allow this host and port"
            return ProxyRefused("the proxy forbids it", cure)
        if code is None:
            cause = f"the proxy did not answer in {self.kind.name}"
            return ProxyFailed(cause, "check the scheme and the port in --proxy")
        cure = "check the host and the port, and that the proxy can resolve and reach them"
        return ProxyFailed(f"the proxy could not connect, and answered {int(code)}", cure)
