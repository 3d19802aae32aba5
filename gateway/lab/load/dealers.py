"""One process's dealers: they send reports when each is due, and check the acks and answers.

A report's time is fixed by the schedule before the run begins. If the gateway stalls, or this
process does, the reports behind are late and their latency says so. Flat out there is no schedule:
a report is due when it is made, which is as soon as fewer than `WINDOW` a dealer are unanswered.
"""

import asyncio
import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import cast

from gateway.base.errors import GatewayError
from gateway.base.topics import topics_of
from gateway.lab.load.links import CONNECT_SECONDS, connect
from gateway.lab.load.messages import DealerConfig, End, Go, WorkerStats, line_key
from gateway.lab.load.plan import OVERTIME, TICKS_A_SECOND, ticks
from gateway.lab.market import Market
from gateway.lab.reports import Answer, Report, read_answer
from protocol import ProtocolError, mqtt

WINDOW = 100
_MOST_UNANSWERED = 20_000  # in a process: well within MQTT's packet ids, and `market.DISTINCT`
_REPORTS_A_BATCH = 25  # then acks are read, so that their times stay true
_MAX_PACKET_BYTES = 1024 * 1024


@dataclass(slots=True)
class _Sent:
    due: int
    participant: str
    answers: tuple[Answer, ...]  # those still to come


class _DealerConnection(asyncio.Protocol):
    """A raw MQTT client. A stock one costs more for each report than the gateway does."""

    def __init__(self, name: str, dealers: "Dealers") -> None:
        self.name = name
        self.ready: asyncio.Future[str | None] = asyncio.Future()  # with why not
        self.unacknowledged: dict[int, tuple[int, str]] = {}
        self._dealers = dealers
        self._topics = topics_of(name)
        self._reader = mqtt.PacketReader(_MAX_PACKET_BYTES)
        self._outgoing: list[bytes] = []
        self._packet_id = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def put(self, packet: mqtt.Packet) -> None:
        self._outgoing.append(mqtt.encode(packet))

    def publish(self, payload: bytes, due: int, reference: str) -> None:
        self._packet_id = self._packet_id % 0xFFFF + 1
        self.unacknowledged[self._packet_id] = (due, reference)
        self.put(mqtt.Publish(self._topics.reports, payload, 1, self._packet_id))

    def flush(self) -> None:
        if self._outgoing and not self._transport.is_closing():
            self._transport.write(b"".join(self._outgoing))
        self._outgoing.clear()

    def data_received(self, data: bytes) -> None:
        now = ticks()
        try:
            for packet in self._reader.feed(data):
                self._take(packet, now)
        except ProtocolError as error:
            self._dealers.fault("unreadable", f"dealer {self.name} cannot read its queue: {error}")
            self._transport.abort()
        self._dealers.wake()

    def _take(self, packet: mqtt.Packet, now: int) -> None:
        if isinstance(packet, mqtt.Publish):
            self.put(mqtt.PubAck(packet.packet_id))
            self._dealers.replied(self.name, packet.payload, now)
        elif isinstance(packet, mqtt.PubAck):
            if sent := self.unacknowledged.pop(packet.packet_id, None):
                self._dealers.measure("ack", now - sent[0])
            else:
                self._dealers.fault("wrong ack", f"dealer {self.name} got an ack for no report")
        elif isinstance(packet, mqtt.ConnAck) and packet.code:
            self.ready.set_result(packet.code.name.lower().replace("_", " "))
        elif isinstance(packet, mqtt.ConnAck):
            self.put(mqtt.Subscribe(1, ((self._topics.replies, 1),)))
            self.flush()
        elif isinstance(packet, mqtt.SubAck):
            self.ready.set_result(None if packet.codes == (1,) else "no reply queue")

    def connection_lost(self, exc: Exception | None) -> None:
        if self.ready.done():
            self._dealers.lost(self.name)
        else:
            self.ready.set_result("the connection closed")


class Dealers:
    lag_name = None  # each report's own lateness is measured instead

    def __init__(self, config: DealerConfig) -> None:
        self._config = config
        plan = config.plan
        self._market = Market(
            plan.seed,
            config.securities,
            config.dealers,
            calendar=config.calendar,
            offering_day=config.offering_day,
        ).part(config.part, config.parts)
        self._market.renumber(time.time_ns() // 1000)
        self._market.avoid(config.unmatched)
        self._links = {name: _DealerConnection(name, self) for name in self._market.participants}
        self._loop = asyncio.get_running_loop()
        self._stats = WorkerStats()
        self._unanswered: dict[str, _Sent] = {}
        self._first_reference = ""
        self._go = Go(0)
        self._made = 0
        self._held_until = 0  # when the gateway last kept us from sending
        self._sending = self._broken = False
        self._timer: asyncio.Handle | None = None
        total = plan.reports
        self._window = min(WINDOW * len(self._links), _MOST_UNANSWERED)
        self._schedule = plan.schedule()
        if self._schedule:
            total = min(total, self._schedule.total)
            self._window = _MOST_UNANSWERED
        self._total = len(range(config.part, total, config.parts))

    async def prepare(self) -> None:
        for name, link in self._links.items():
            await connect(link, self._config.queue, "queue")
            link.put(mqtt.Connect("load", user=name, password=self._config.password.encode()))
            link.flush()
            await asyncio.wait([link.ready], timeout=CONNECT_SECONDS)
            if why_not := link.ready.result() if link.ready.done() else "no answer in time":
                raise GatewayError(f"The queue refused dealer {name} ({why_not}): see its log.")

    def go(self, go: Go) -> None:
        self._go, self._sending = go, True
        self._send_and_flush()

    def _site_time(self, at: int) -> datetime:
        assert self._go.site_time
        seconds = max(at - self._go.start, 0) * self._go.speed // TICKS_A_SECOND
        return self._go.site_time + timedelta(seconds=seconds)

    def wake(self) -> None:
        """Something came. At a high rate, its acks can go with the reports of the next batch."""
        if self._timer is None:
            self._timer = self._loop.call_soon(self._send_and_flush)

    def _send_and_flush(self) -> None:
        self._timer = None
        wait = self._send_what_is_due() if self._sending else None
        for link in self._links.values():
            link.flush()
        if wait is not None:
            self._timer = self._loop.call_later(min(wait, 0.02), self._send_and_flush)

    def _send_what_is_due(self) -> float | None:
        """Return the seconds until there is more to send."""
        schedule, start = self._schedule, self._go.start
        ends = start + self._config.plan.seconds * TICKS_A_SECOND
        for _ in range(_REPORTS_A_BATCH):
            now = ticks()
            if self._made >= self._total or now >= ends + (OVERTIME if schedule else 0):
                if schedule:
                    self._stats.counts["unsent"] += self._total - self._made
                self.stop()
                return None
            due = start + self._due(self._config.part) if schedule else max(now, start)
            if due > now:
                return max((due - now) / TICKS_A_SECOND, 0.001)  # the loop's timers count in ms
            if len(self._unanswered) >= self._window:
                self._held_until = now
                self._stats.counts["held"] += 1
                return None  # an answer wakes us, and so does `stats`
            self._made += 1
            self._send(self._market.report(self._site_time(due)), due)
            if schedule and due > self._held_until:
                self.measure("generator_lag", ticks() - due)
        return 0

    def _due(self, part: int) -> int:
        """The ticks from the start to that part's report in our next round of the schedule."""
        item = self._made * self._config.parts + part
        return int(self._schedule.due_at(item) * TICKS_A_SECOND) if self._schedule else 0

    def _send(self, report: Report, due: int) -> None:
        reference = report.reference
        self._first_reference = self._first_reference or reference
        self._unanswered[reference] = _Sent(due, report.participant, report.answers)
        payload = report.payload(self._config.password)
        self._links[report.participant].publish(payload, due, reference)
        self._stats.counts["sent"] += 1
        if shown := report.shown:
            self._stats.expected.append((line_key(shown), due, reference))

    def stop(self) -> None:
        if self._sending:
            self._sending, now = False, ticks()
            if self._made and not self._broken:
                for report in self._market.finish(self._site_time(now)):
                    self._send(report, now)
            scheduled = self._due(0)  # the last report has its share of time too
            self._stats.counts["sending_ticks"] = max(now - self._go.start, scheduled)
            self.wake()

    def replied(self, name: str, payload: bytes, now: int) -> None:
        if (found := read_answer(payload)) is None:
            return
        reference, answer = found
        sent, first = self._unanswered.get(reference), self._first_reference
        if sent is None or sent.participant != name:
            # An earlier run may have left replies in the queue.
            if first and reference[:2] == first[:2] and reference >= first:
                self.fault("wrong reply", f"report {reference} got an extra {_words(answer)}")
            return
        if answer != sent.answers[0]:
            wanted = _words(sent.answers[0])
            self.fault("wrong reply", f"report {reference} got {_words(answer)}, not {wanted}")
            del self._unanswered[reference]
            return
        sent.answers = sent.answers[1:]
        if not sent.answers:
            del self._unanswered[reference]
            self.measure("reply", now - sent.due)

    def lost(self, name: str) -> None:
        self.fault("disconnected", f"dealer {name} was disconnected")
        self._broken = True
        self.stop()

    def measure(self, name: str, latency: int) -> None:
        self._stats.latencies.setdefault(name, []).append(latency)

    def fault(self, kind: str, sentence: str) -> None:
        self._stats.faults.add(kind, sentence)

    def stats(self) -> WorkerStats:
        self.wake()
        stats, self._stats = self._stats, WorkerStats()
        waiting = self._unanswered or any(link.unacknowledged for link in self._links.values())
        stats.settled = not self._sending and (self._broken or not waiting)
        return stats

    def end(self, end: End) -> None:
        if not end.judge:
            return
        for link in self._links.values():
            for _, reference in link.unacknowledged.values():
                self.fault("no ack", f"report {reference} of dealer {link.name} got no ack")
        for reference, sent in self._unanswered.items():
            whose = f"report {reference} of dealer {sent.participant}"
            self.fault("no reply", f"{whose} never got {_words(sent.answers[0])}")


def _words(answer: Answer) -> str:
    return " ".join(str(word) for word in (answer.status, *answer.codes))
