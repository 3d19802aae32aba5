"""The sequencer's process: inputs come in on a socket, and durable batches go out."""

import gc
import os
import select
import signal
import socket
import time
from collections import defaultdict, deque
from contextlib import closing
from typing import Any, NoReturn

import structlog

from gateway.base.errors import GatewayError
from gateway.engine import wire
from gateway.engine.sequencer import NotStored, Sequencer, Source, Submission
from gateway.store import database
from gateway.store.batch_log import Record
from gateway.store.writer import BatchOutOfOrder

log = structlog.get_logger()

# A terminal and a service manager send these to both processes. The parent says when to stop.
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_READ_BYTES = 1024 * 1024


class _Parent:
    """If it has died, this process ends at once, as if they had been killed together."""

    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._poll = select.poll()
        self._poll.register(self._socket, select.POLLIN)
        self._messages = wire.Messages()
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self.received: deque[Any] = deque()

    def send(self, message: object) -> None:
        try:
            self._socket.sendall(wire.frame(message))
        except OSError:
            os._exit(1)

    def receive(self, seconds: float | None) -> None:
        """Add what has come to `received`, waiting that long for the first bytes."""
        if self._poll.poll(None if seconds is None else 1000 * seconds):
            try:
                size = self._socket.recv_into(self._buffer)
            except OSError:
                size = 0
            if not size:
                os._exit(1)
            self.received.extend(self._messages.feed(self._buffer[:size]))

    def wait_for(self, kind: type) -> Any:
        """Return the next message of that kind, and leave the others."""
        while (found := next((one for one in self.received if type(one) is kind), None)) is None:
            self.receive(None)
        self.received = deque(one for one in self.received if one is not found)
        return found

    def log(self, _: object, level: str, event: structlog.typing.EventDict) -> NoReturn:
        self.send(wire.Logged("error" if level == "exception" else level, dict(event)))
        raise structlog.DropEvent


class _Loop:
    def __init__(self, parent: _Parent, sequencer: Sequencer) -> None:
        self._parent = parent
        self._sequencer = sequencer
        self._inbox: deque[Submission] = deque()
        self._sources: dict[int, Source] = defaultdict(Source)
        self._now: int | None = None
        self._is_due = self._is_stopping = False

    def run(self) -> None:
        commit_in = None
        while self._inbox or not self._is_stopping:
            self._parent.receive(0 if self._is_due or self._parent.received else commit_in)
            while self._parent.received:
                self._take(self._parent.received.popleft())
            # After a failure, the parent says when to try again.
            is_due = self._is_due or (commit_in is not None and self._commit_is_due())
            failed = is_due and self._run_round()
            commit_in = None if failed else self._sequencer.seconds_to_commit()

    def _commit_is_due(self) -> bool:
        return self._sequencer.seconds_to_commit() == 0

    def _take(self, message: object) -> None:
        if type(message) is wire.Inputs:
            sources = self._sources
            if message.is_level:
                sources.clear()
            for number in message.broken:
                sources[number].broken = True
            self._inbox += [
                Submission(given, at, None, sources[number] if number else None)
                for given, at, number in message.inputs
            ]
            self._now, self._is_due = message.now, True
        elif type(message) is wire.Call:
            try:
                answer = wire.Answer(getattr(self, message.name)(*message.arguments))
            except (NotStored, BatchOutOfOrder) as error:
                answer = wire.Answer(error=error)
            self._parent.send(answer)
        else:
            self._is_stopping = True

    def _run_round(self) -> bool:
        """Return whether the store could not be written."""
        sequencer, started = self._sequencer, time.monotonic()
        result = sequencer.run(self._inbox, self._now)
        self._is_due = result.more_is_due or bool(self._inbox)
        if not self._is_due:
            self._now = None
        self._parent.send(
            wire.Round(
                len(result.submissions),
                {place: one.error for place, one in enumerate(result.submissions) if one.error},
                result.record.batch if result.record else None,
                result.queue_depths,
                sequencer.committed,
                time.monotonic() - started,
                self._is_due,
                result.storage_failed,
                sequencer.tick_failure,
            )
        )
        return result.storage_failed

    # The calls

    def checkpoint(self) -> object:
        return self._sequencer.checkpoint()

    def commit(self) -> int:
        self._sequencer.commit()
        return self._sequencer.committed

    def follow(self, records: list[Record]) -> object:
        return self._sequencer.follow(records), self._sequencer.checkpoint()

    def use_journal(self) -> None:
        self._sequencer.journal = self._append

    def _append(self, record: Record) -> int:
        self._parent.send(wire.Append(record))
        answer = self._parent.wait_for(wire.Answer)
        if answer.error:
            raise answer.error
        return int(answer.value)


def main(descriptor: int) -> NoReturn:
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    parent = _Parent(descriptor)
    structlog.reset_defaults()
    structlog.configure(processors=[structlog.processors.format_exc_info, parent.log])
    status = 1
    try:
        start = parent.wait_for(wire.Start)
        try:
            store = database.open_store(start.store_file, checked_bytes=0)  # the parent has
        except GatewayError as error:
            parent.send(wire.Answer(error=GatewayError(str(error))))
        else:
            with closing(store):
                parent.send(wire.Answer(store.committed))
                gc.freeze()  # what start-up made lives for good, so full collections can skip it
                gc.set_threshold(20_000)  # a batch makes thousands of objects, and no cycles
                _Loop(parent, Sequencer(store, start.policy)).run()
            if store.uncommitted:
                log.warning(
                    "the last batches could not be committed, and are in the batch log alone",
                    cure="check the disk, and keep every file in data until the next start",
                )
            status = 0
    except BaseException:
        log.exception("the sequencer failed")
    finally:
        os._exit(status)
