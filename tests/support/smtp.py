"""A real SMTP server on loopback, which insists on TLS and a login."""

import asyncio
import email
import email.policy
import socket
import ssl
import threading

import trustme
from aiosmtpd.smtp import SMTP, AuthResult
from msgspec.structs import replace

from gateway.server.commands import import_records
from tests.support.sites import DEALERS, wait_for

SMTP_PASSWORD = "smtp-s3cret"
ABCD, WXYZ = "ops@abcd.example", "ops@wxyz.example"
MAILED_DEALERS = (replace(DEALERS[0], email=ABCD), replace(DEALERS[1], email=WXYZ))


def give_addresses(site):
    import_records(site, MAILED_DEALERS)


def parse(data):
    return email.message_from_bytes(data, policy=email.policy.SMTP)


class SmtpServer:
    """Serve a gateway with `*server.settings`.

    `refusals` maps a recipient to the answer to its RCPT. For one that is in `silent`, the mail is
    kept but never acknowledged.
    """

    def __init__(self, folder, security="starttls"):
        self.mails, self.logins, self.tries = [], [], []
        self.refusals, self.silent = {}, set()
        self.offers_tls = True
        self._sessions = []
        self._implicit = security == "tls"
        self._tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority = trustme.CA()
        authority.issue_cert("127.0.0.1").configure_cert(self._tls)
        self.ca_file, self.password_file = folder / "smtp-ca.pem", folder / "smtp-password"
        authority.cert_pem.write_to_path(self.ca_file)
        self.password_file.write_text(f"{SMTP_PASSWORD}\n")
        self._socket = socket.socket()
        self._socket.bind(("127.0.0.1", 0))  # which refuses connections until `listen`
        self.port = self._socket.getsockname()[1]
        self.settings = (
            *("mail.host=127.0.0.1", f"mail.port={self.port}", f"mail.security={security}"),
            *("mail.sender=rtrs@site.example", f"mail.ca={self.ca_file}", "mail.user=rtrs"),
            *(f"mail.password_file={self.password_file}", "mail.digest_seconds=0"),
            "mail.retry_seconds=0.02",
        )
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._run(self._hang_up())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._socket.close()

    def _run(self, job):
        return asyncio.run_coroutine_threadsafe(job, self._loop).result(20)

    async def _hang_up(self):
        self._loop.remove_reader(self._socket)
        for session in self._sessions:
            if session.transport:
                session.transport.abort()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def listen(self):
        tls = self._tls if self._implicit else None
        self._run(self._loop.create_server(self._session, sock=self._socket, ssl=tls))
        return self

    @property
    def connections(self):
        return len(self._sessions)

    def _session(self):
        starts_tls = self.offers_tls and not self._implicit
        session = SMTP(
            self,
            hostname="smtp.test",
            tls_context=self._tls if starts_tls else None,
            require_starttls=starts_tls,
            auth_require_tls=starts_tls,  # aiosmtpd counts only STARTTLS as TLS
            authenticator=self._check_login,
            loop=self._loop,
        )
        self._sessions.append(session)
        return session

    def _check_login(self, _server, _session, _envelope, _mechanism, given):
        self.logins.append(given)
        if given == (b"rtrs", SMTP_PASSWORD.encode()):
            return AuthResult(success=True)
        # As a careless server might.
        return AuthResult(success=False, handled=False, message=f"535 No {given.password.decode()}")

    async def handle_RCPT(self, _server, session, envelope, address, _options):
        self.tries.append(address)
        if not session.authenticated:
            return "530 Log in first"
        if refusal := self.refusals.get(address):
            return refusal
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        (recipient,) = envelope.rcpt_tos
        is_silent = recipient in self.silent
        self.mails.append((recipient, parse(envelope.content)))
        if is_silent:
            await asyncio.Future()
        return "250 OK"

    def to(self, address):
        return [mail for recipient, mail in self.mails if recipient == address]

    def wait_for(self, address, *texts):
        """Return the first mail to this address that has all the texts."""

        def find():
            mails = self.to(address)
            return [one for one in mails if all(text in one.get_content() for text in texts)]

        return wait_for(find, f"a mail to {address} with {texts}")[0]
