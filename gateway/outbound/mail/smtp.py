"""How mail reaches the site's SMTP server, and whose fault it is when it does not."""

import asyncio
import socket
import ssl
from contextlib import suppress
from pathlib import Path

import aiosmtplib

from feedhandler.connection import client_context
from feedhandler.errors import FeedHandlerError
from gateway.errors import GatewayError
from gateway.site.password_files import password_of
from gateway.site.settings import Mail

_LOGIN_REQUIRED = 530
_TOO_LARGE = 552  # also an answer to MAIL, which gives the size
_QUIT_SECONDS = 1
_MAX_REPLY_CHARACTERS = 200
_FAULTS = (aiosmtplib.SMTPException, OSError, ValueError)


class NotSent(Exception):
    """The server may take this mail later."""


class Unreachable(NotSent):
    """No mail can go until the server, or our settings for it, are mended."""


class Bounced(NotSent):
    """The server will never take this mail."""


class MailServer:
    """The files are read for each connection, so that they can be renewed in place."""

    def __init__(self, settings: Mail, folder: Path) -> None:
        """Raises `GatewayError` at once, or a standby would learn of a bad file as it took over."""
        self.settings = settings
        self._folder = folder
        self.credentials()

    def credentials(self) -> tuple[ssl.SSLContext, str | None]:
        settings = self.settings
        try:
            tls = client_context(self._folder / settings.ca if settings.ca else None, None, None)
        except FeedHandlerError as error:
            raise GatewayError(f"In mail.ca: {error}") from None
        return tls, password_of(self._folder, "mail", settings.password_file)


class Connection:
    """Opens when it has a mail to send, and then carries as many as it is given."""

    def __init__(self, server: MailServer) -> None:
        self._server = server
        self._client: aiosmtplib.SMTP | None = None

    @property
    def is_open(self) -> bool:
        return self._client is not None and self._client.is_connected

    async def open(self) -> aiosmtplib.SMTP:
        if self._client and self.is_open:
            return self._client
        self.abort()
        settings = self._server.settings
        try:
            tls, password = await asyncio.to_thread(self._server.credentials)
            client = self._client = aiosmtplib.SMTP(
                hostname=settings.host,
                port=settings.port,
                local_hostname=socket.gethostname(),
                use_tls=settings.security == "tls",
                start_tls=settings.security == "starttls",  # True insists on it
                tls_context=tls,
                timeout=settings.timeout_seconds,
            )
            await client.connect()
            if password:
                await _log_in(client, settings.user, password)
        except (*_FAULTS, GatewayError, Unreachable) as error:
            self.abort()
            raise Unreachable(_cause(error)) from None
        return client

    async def send(self, recipient: str, mail: bytes) -> None:
        """Return once the server has taken the mail, or raise `NotSent`."""
        client = await self.open()
        try:
            await client.sendmail(self._server.settings.sender, [recipient], mail)
        except aiosmtplib.SMTPRecipientsRefused as error:
            raise _refusal(error.recipients[0]) from None
        except (aiosmtplib.SMTPSenderRefused, aiosmtplib.SMTPDataError) as error:
            raise _refusal(error) from None
        except _FAULTS as error:
            self.abort()
            raise NotSent(_cause(error)) from None

    async def close(self) -> None:
        if self._client and self.is_open:
            with suppress(*_FAULTS):
                await self._client.quit(timeout=_QUIT_SECONDS)
        self.abort()

    def abort(self) -> None:
        client, self._client = self._client, None
        if client:
            transport = client.transport
            client.close()
            if isinstance(transport, asyncio.WriteTransport):
                transport.abort()  # a close would wait for a silent server to end its TLS


async def _log_in(client: aiosmtplib.SMTP, user: str, password: str) -> None:
    try:
        await client.login(user, password)
    except aiosmtplib.SMTPResponseException as error:  # its text may quote what we sent
        raise Unreachable(
            f"the login was refused with {error.code}: check mail.user and mail.password_file"
        ) from None


def _refusal(error: aiosmtplib.SMTPResponseException) -> NotSent:
    # A refused sender or a missing login is the site's fault. It must not cost a dealer its mail.
    of_sender = isinstance(error, aiosmtplib.SMTPSenderRefused) and error.code != _TOO_LARGE
    if of_sender or error.code == _LOGIN_REQUIRED:
        return Unreachable(_cause(error))
    return (Bounced if error.code >= 500 else NotSent)(_cause(error))


def _cause(error: Exception) -> str:
    if isinstance(error, aiosmtplib.SMTPResponseException):
        return f"{error.code} {error.message[:_MAX_REPLY_CHARACTERS]}"
    return str(error) or type(error).__name__
