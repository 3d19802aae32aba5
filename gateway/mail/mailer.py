"""Empties the outbox, while the site is active.

SMTP cannot say whether a mail whose answer was lost has gone, so it is sent again. For the copy to
be known as one, a digest must not grow between tries. So a mail's notices and Message-ID are
committed, as an `Email`, before the first try, and the notices are removed only after the last.

A `dealer` here and in the schedule is an outbox's name: see `outboxes_of`.
"""

import asyncio
import math
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import structlog

from gateway.base.clock import SimulatedClock
from gateway.core.effects import EmailFinished, NoticeDropped, NoticeQueued
from gateway.core.inputs import FinishEmail, PrepareEmail
from gateway.core.mail import Email, is_address, recipient, symbol_of
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import NotStored
from gateway.mail.send_schedule import CONNECTIONS, DIGEST_NOTICES, MailState, SendSchedule
from gateway.mail.smtp import Bounced, Connection, MailServer, NotSent, Unreachable
from gateway.mail.wording import compose, read_notice
from gateway.net.context import PortContext
from gateway.store.reader import StoreReader

log = structlog.get_logger()

MailEffect = NoticeQueued | NoticeDropped | EmailFinished

_REASONS_LOST = ("bounced", "expired", "no_address", "outbox_full", "damaged")
_IDLE_SECONDS = 5  # for which a connection waits for another mail


class Mailer:
    def __init__(
        self,
        server: MailServer,
        sequencer: SequencerProcess,
        reader: StoreReader,
        depths: dict[str, int],
        context: PortContext,
    ) -> None:
        settings, metrics = context.settings, context.metrics
        self._server = server
        self._sequencer = sequencer
        self._reader = reader
        self._site_status = context.site_status
        self._settings = settings.mail
        self._renamed = settings.rules.codes
        self._metrics = metrics
        self._is_test = settings.site.beta or isinstance(context.clock, SimulatedClock)
        self._schedule = SendSchedule(settings.mail.digest_seconds, settings.mail.retry_seconds)
        for dealer, depth in depths.items():
            self._schedule.add(dealer, depth)
        self._changed = asyncio.Event()
        self._workers: set[asyncio.Task[None]] = set()
        self._running = False
        self._last_errors: dict[str, str] = {}  # by dealer, until its mail goes or is given up

        waiting = metrics.gauge("rtrs_mail_waiting", "Notices in the outbox")
        waiting.set_function(self._schedule.waiting)
        self._sent = metrics.counter("rtrs_mail_sent", "Mails that the server took")
        self._failures = metrics.counter(
            "rtrs_mail_failures", "Tries that failed, by cause", "cause", ("server", "deferred")
        )
        self._lost = metrics.counter(
            "rtrs_mail_lost", "Notices that will never be sent", "reason", _REASONS_LOST
        )

    def committed(self, effect: MailEffect) -> None:
        if isinstance(effect, NoticeQueued):
            if self._schedule.add(effect.notice.dealer, 1):
                self._changed.set()
        elif isinstance(effect, EmailFinished):
            self._schedule.add(effect.letter.dealer, -effect.letter.count)
        elif self._site_status.active:
            self._lost.labels("outbox_full").inc()
            self._metrics.refuse("mail_outbox", dealer=effect.dealer)

    def state(self) -> MailState:
        return MailState(waiting=self._schedule.waiting(), failures=dict(self._last_errors))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._running = True
        self._site_status.watch(self._follow_site_status)
        self._follow_site_status()
        try:
            yield
        finally:
            self._running = False
            self._follow_site_status()
            await asyncio.gather(*self._workers, return_exceptions=True)

    def _follow_site_status(self) -> None:
        for worker in self._workers:
            worker.cancel()
        self._last_errors.clear()
        if self._running and self._site_status.active:
            for _ in range(CONNECTIONS):
                self._workers.add(worker := asyncio.create_task(self._work()))
                worker.add_done_callback(self._workers.discard)

    async def _work(self) -> None:
        connection = Connection(self._server)
        task = asyncio.current_task()
        assert task is not None
        try:
            # Python 3.11's wait_for, which aiosmtplib uses, can swallow a cancellation.
            while not task.cancelling():
                dealer = await self._next_dealer(_IDLE_SECONDS if connection.is_open else math.inf)
                if dealer is None:
                    await connection.close()
                    continue
                try:
                    await self._serve(dealer, connection)
                except Exception as error:  # no fault of the mail's may stop the gateway
                    if not isinstance(error, NotStored):  # which the sequencer has logged
                        log.exception("a mail could not be prepared", dealer=dealer)
                    self._failures.labels("deferred").inc()
                    self._schedule.deferred(dealer, time.monotonic())
                finally:
                    self._schedule.end(dealer)
                    self._changed.set()
        finally:
            connection.abort()

    async def _next_dealer(self, patience_seconds: float) -> str | None:
        give_up_at = time.monotonic() + patience_seconds
        while (now := time.monotonic()) < give_up_at:
            due, dealer = self._schedule.next()
            if dealer is not None and due <= now:
                self._schedule.begin(dealer)
                return dealer
            self._changed.clear()
            until = min(due, give_up_at)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if until == math.inf else until - now):
                    await self._changed.wait()
        return None

    async def _serve(self, dealer: str, connection: Connection) -> None:
        email = await self._reader.prepared_email(dealer) or await self._prepare(dealer)
        # Looked up for each try, so that an import redirects or stops what is already waiting.
        found = await self._reader.dealer(symbol_of(dealer))
        oldest = [read_notice(body) for _, body in await self._reader.notices(dealer, 1)]
        address = recipient(dealer, next((one.address for one in oldest if one), None), found)
        if not (address and is_address(address)):
            await self._give_up(email, "no_address", "the dealer no longer has the address")
            return
        try:
            await connection.open()
            self._schedule.connected()
            self._changed.set()
            text, damaged = await self._compose(email, address)
            await connection.send(address, text)
        except NotSent as error:
            await self._failed(email, error)
        else:
            self._schedule.server_answered()
            self._sent.inc()
            log.info("mail sent", **_named(email))
            if damaged:
                self._lost.labels("damaged").inc(len(damaged))
                log.warning("damaged notices left out", ids=damaged, **_named(email))
            await self._finish(email)

    async def _prepare(self, dealer: str) -> Email:
        rows = await self._reader.notices(dealer, DIGEST_NOTICES)
        domain = self._settings.sender.partition("@")[2]
        email = Email(
            dealer=dealer,
            last_id=rows[-1][0],
            count=len(rows),
            # Random, since another site or a restored store counts through the same numbers.
            message_id=f"<{secrets.token_hex(16)}@{domain}>",
            sealed_at=int(time.time()),
        )
        await self._sequencer.execute(PrepareEmail(email))
        stored = await self._reader.prepared_email(dealer)
        assert stored is not None
        return stored

    async def _compose(self, email: Email, address: str) -> tuple[bytes, list[int]]:
        """Return the mail, and the ids of the notices that it has to leave out."""
        rows = await self._reader.notices(email.dealer, email.count)
        notices = await asyncio.to_thread(lambda: {key: read_notice(body) for key, body in rows})
        text = await asyncio.to_thread(
            compose,
            email,
            [notice for notice in notices.values() if notice],
            sender=self._settings.sender,
            recipient=address,
            is_test=self._is_test,
            renamed=self._renamed,
        )
        return text, [key for key, notice in notices.items() if notice is None]

    async def _failed(self, email: Email, error: NotSent) -> None:
        self._last_errors[email.dealer] = str(error)
        if isinstance(error, Unreachable):
            self._schedule.server_failed(email.dealer, time.monotonic())
        else:
            self._schedule.server_answered()
        if isinstance(error, Bounced):
            await self._give_up(email, "bounced", str(error))
        elif time.time() - email.sealed_at > self._settings.give_up_hours * 3600:
            await self._give_up(email, "expired", str(error))
        elif isinstance(error, Unreachable):
            self._failures.labels("server").inc()
            log.warning("the mail server cannot be used", error=str(error))
        else:
            self._schedule.deferred(email.dealer, time.monotonic())
            self._failures.labels("deferred").inc()
            log.warning("mail deferred", error=str(error), **_named(email))

    async def _give_up(self, email: Email, reason: str, error: str) -> None:
        await self._finish(email)
        self._lost.labels(reason).inc(email.count)
        log.warning("mail given up", reason=reason, error=error, **_named(email))

    async def _finish(self, email: Email) -> None:
        while True:  # a full disk must not send the same mail over and over
            try:
                await self._sequencer.execute(FinishEmail(email.dealer, email.message_id))
            except NotStored:
                await asyncio.sleep(self._settings.retry_seconds)
            else:
                self._schedule.finished(email.dealer, time.monotonic())
                self._last_errors.pop(email.dealer, None)
                return


def _named(email: Email) -> dict[str, object]:
    return {"dealer": email.dealer, "notices": email.count, "message_id": email.message_id}
