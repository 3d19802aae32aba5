"""How mail reaches the site's SMTP server, and whose fault it is when it does not."""

import asyncio
import re
import socket
import ssl
from contextlib import suppress
from pathlib import Path

import aiosmtplib

from gateway.base.errors import GatewayError
from gateway.site.password_files import password_of, tls_of
from gateway.site.settings import Mail

_LOGIN_REQUIRED = 530
_TOO_LARGE = 552  # also an answer to MAIL, which gives the size
# RFC 3463's codes for a bad recipient, a mailbox that is closed or full, and the size or content.
_OF_THIS_MAIL = re.compile(r"5\.(1\.([1236]|10)|2\.[123]|3\.4|6\.\d+)\b")
_CURE = "check mail.sender, mail.user and mail.helo_name, and then the dealer's address"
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
        tls = tls_of(self._folder, "mail.ca", self.settings.ca)
        return tls, password_of(self._folder, "mail", self.settings.password_file)

    def helo_name(self) -> str:
        """RFC 5321, section 2.3.5, wants a full name, which many hosts lack. It may ask the DNS."""
        if self.settings.helo_name:
            return self.settings.helo_name
        name = socket.getfqdn()
        return name if "." in name else self.settings.sender.partition("@")[2]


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
                local_hostname=await asyncio.to_thread(self._server.helo_name),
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
            refusal = _refusal(error.recipients[0])
        except (aiosmtplib.SMTPSenderRefused, aiosmtplib.SMTPDataError) as error:
            refusal = _refusal(error)
        except _FAULTS as error:
            self.abort()
            raise NotSent(_cause(error)) from None
        else:
            return
        if not isinstance(refusal, Bounced):
            await self.close()  # a session keeps its login, and the server's settings of the time
        raise refusal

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
    """A fault of the site's must not cost a dealer its mail.

    The command that is refused does not tell whose fault it is: Postfix refuses a sender, a client
    or a HELO name at RCPT. So a mail bounces only if the answer's code blames that mail.
    """
    cause = _cause(error)
    if error.code == _TOO_LARGE:
        return Bounced(cause)
    if isinstance(error, aiosmtplib.SMTPSenderRefused) or error.code == _LOGIN_REQUIRED:
        return Unreachable(f"{cause}: check mail.sender, mail.user and mail.helo_name")
    if error.code < 500:
        return NotSent(cause)
    return Bounced(cause) if _OF_THIS_MAIL.match(error.message) else NotSent(f"{cause}: {_CURE}")


def _cause(error: Exception) -> str:
    if isinstance(error, aiosmtplib.SMTPResponseException):
        text = error.message[:_MAX_REPLY_CHARACTERS]  # which `status` prints on a terminal
        return f"{error.code} {re.sub('[^ -~]+', ' ', text)}"
    return str(error) or type(error).__name__
