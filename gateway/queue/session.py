"""The queue endpoint: MQTT 3.1.1 for two topics an account. It is not a general broker.

An MQ put is durable once it is acknowledged, and no MQTT broker that we tried keeps that promise
through a crash. So the gateway speaks MQTT itself, and acknowledges after its own commit.
"""

import re
import sqlite3
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import partial
from typing import Protocol

import structlog
from msgspec.structs import replace

from gateway.base.topics import DIRECT, FORWARDING, time_line, topics_of
from gateway.core.inputs import (
    EndSession,
    KeepSession,
    PacketId,
    ReleasePacket,
    Report,
    SessionChange,
)
from gateway.core.reference import Account, Role
from gateway.engine.payloads import make_ctci_report, make_report
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import NotStored, Source
from gateway.net.connection import Connection
from gateway.net.context import PortContext
from gateway.net.listener import PreLoginSlot
from gateway.net.logins import LoginFailed, LoginThrottled
from gateway.queue.reply_queue import ReplyCursor, ReplyQueues
from gateway.store.reader import StoreReader
from protocol import mqtt
from protocol.mqtt import ConnectCode

log = structlog.get_logger()

ROLES = (Role.PARTICIPANT, Role.BUREAU, Role.FIRM)
_MAX_CONNECT_BYTES = 8 * 1024
_PUBLISH_OVERHEAD_BYTES = 128  # the fixed header, our topic and the packet id
_MAX_IN_FLIGHT = 500  # replies sent and not yet acknowledged
_REPLIES_A_WRITE = 100
_PLAIN_TOPIC = re.compile(r"[\w/+#$.-]{1,80}")

# Reports that cannot be taken yet are held, so that acknowledgements behind them on the socket are
# still read: those may be what makes the room. Past this many, the socket is not read.
_MAX_HELD = 256


class Forwarder(Protocol):
    """Takes a site's reports in place of its sequencer."""

    async def logged_in(self, account: Account, password: bytes) -> None: ...

    def submit(
        self, report: Report, done: Callable[[Exception | None], None], source: Source
    ) -> None: ...

    def upstream_time(self, account: str) -> datetime: ...


@dataclass(frozen=True, slots=True)
class QueueEndpoint:
    """The queue port, and what its sessions share."""

    port: PortContext
    sequencer: SequencerProcess
    reader: StoreReader
    queues: ReplyQueues
    forwarder: Forwarder | None = None
    connections: set["QueueSession"] = field(default_factory=set)
    # By account: those that are connected, and those that have closed with reports still to submit.
    sessions: dict[str, set["QueueSession"]] = field(default_factory=lambda: defaultdict(set))
    # Held by a full reply queue, oldest first.
    awaiting_consumer: dict["QueueSession", None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.port.site_status.watch(lambda: None if self.port.site_status.active else self.finish())

    def connect(self, slot: PreLoginSlot) -> "QueueSession":
        return QueueSession(slot, self)

    def committed(self) -> None:
        """A reply queue that was full may now have room."""
        for session in list(self.awaiting_consumer):
            session.proceed()

    def account_changed(self, account: Account) -> None:
        """A session checks headers against the password that it logged in with, so it must end."""
        for session in list(self.sessions[account.name]):
            session.finish()

    def finish(self) -> None:
        for session in list(self.connections):
            session.finish()


class QueueSession(Connection):
    def __init__(self, slot: PreLoginSlot, endpoint: QueueEndpoint) -> None:
        super().__init__(slot, endpoint.port, endpoint.connections)
        self.client_id = ""
        self.is_consumer = False
        self._endpoint = endpoint
        self._sequencer = endpoint.sequencer
        self._packets = mqtt.PacketReader(_MAX_CONNECT_BYTES)
        self._source = Source()
        self._held: deque[tuple[Report, mqtt.Packet | None]] = deque()
        self._undecided = 0  # reports and changes to the session that are with the sequencer
        self._unsaved = 0  # the changes among them
        self._is_persistent = self._is_resumed = False
        self._subscriptions: dict[str, int] = {}
        self._waits_for_room = False
        self._is_parked = False  # closed, with reports that wait for its account to consume
        self._finishing = False
        self._cursor: ReplyCursor | None = None
        self._in_flight: dict[int, int] = {}  # a packet id, and its reply's position
        self._last_packet_id = 0
        self._consumed: list[int] = []
        self._output: list[bytes] = []
        self._last_heard = 0.0
        self._day_told: date | None = None

    def data_received(self, data: bytes) -> None:
        if not self._finishing:
            self._last_heard = self._loop.time()
            self._packets.feed(data)
            self.proceed()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._loop.call_soon(self.proceed)

    def finish(self) -> None:
        """Take no more packets, and close once the reports before now are acknowledged."""
        self._finishing = True
        self.proceed()

    def _ended(self) -> None:
        self._unsubscribe()
        if self.user:
            log.info("queue client left", user=self.user, address=self.address)
            self._loop.call_soon(self.proceed)  # what it sent before it left still counts

    def proceed(self) -> None:
        """Do all that can be done now: read packets, submit reports, send replies."""
        self._submit_held()
        try:
            if self._takes_packets():
                for packet in self._packets.feed(b""):
                    self._handle(packet)
                    if not self._takes_packets():
                        break
        except mqtt.UnsupportedProtocol:
            self._deny(ConnectCode.UNACCEPTABLE_PROTOCOL, "mqtt_version")
        except mqtt.MqttError as error:
            too_large = isinstance(error, mqtt.PacketTooLarge)
            self._give_up("packet_size" if too_large else "mqtt_protocol", error=str(error))
        self._submit_held()
        if self.closed:
            self._wind_up()
            return
        self._send_replies()
        self._set_reading(self._finishing or self._takes_packets())
        if self._finishing and not self._undecided and not self._waits_for_room:
            self._flush()
            self.close()

    def _wind_up(self) -> None:
        """A closed session stays until its reports are in: those at QoS 0 will not come again."""
        if self.user is None:
            return
        awaiting_consumer = self._endpoint.awaiting_consumer
        sessions = self._endpoint.sessions[self.user]
        if self in awaiting_consumer and not self._is_parked:
            parked = sum(one._is_parked for one in sessions)
            if parked < self._context.settings.queue.connections_per_user:
                self._is_parked = True
            else:
                self._give_up("reports_dropped", reports=len(self._held))
                self._held.clear()
                del awaiting_consumer[self]
        if not self._held:
            sessions.discard(self)

    def _takes_packets(self) -> bool:
        logging_in = self._login is not None and self.user is None
        unblocked = self.writable or self.closed
        has_room = len(self._held) < _MAX_HELD and self._unsaved < _MAX_HELD
        return unblocked and has_room and not (logging_in or self._finishing)

    def _handle(self, packet: mqtt.Packet) -> None:
        if self.user is None:
            if isinstance(packet, mqtt.Connect):
                self._start_login(self._log_in(packet))
            else:
                self._give_up("not_authenticated")
        elif isinstance(packet, mqtt.Publish):
            self._take_report(self.user, packet)
        elif isinstance(packet, mqtt.PubAck):
            if position := self._in_flight.pop(packet.packet_id, None):
                self._consumed.append(position)
        elif isinstance(packet, mqtt.PubRel):
            release = ReleasePacket(self.user, self.client_id, packet.packet_id)
            self._save(release, mqtt.PubComp(packet.packet_id))
        elif isinstance(packet, mqtt.PingReq):
            self._send(mqtt.PingResp())
        elif isinstance(packet, mqtt.Subscribe):
            codes = tuple(self._subscribe(self.user, *one) for one in packet.filters)
            self._keep_session(self.user, mqtt.SubAck(packet.packet_id, codes))
        elif isinstance(packet, mqtt.Unsubscribe):
            if self._reply_topic in packet.filters:
                self._unsubscribe()
            if self._receipt_topic in packet.filters:
                self._day_told = None
            for topic in packet.filters:
                self._subscriptions.pop(topic, None)
            self._keep_session(self.user, mqtt.UnsubAck(packet.packet_id))
        elif isinstance(packet, mqtt.Disconnect):
            self._finishing = True
        else:
            self._give_up("mqtt_protocol", error=f"unexpected {type(packet).__name__}")

    def _give_up(self, reason: str, **details: object) -> None:
        self._refuse(reason, **details)
        self._finishing = True

    # Logging in

    async def _log_in(self, connect: mqtt.Connect) -> None:
        try:
            await self._check_login(connect)
        except LoginFailed:
            self._deny(ConnectCode.BAD_CREDENTIALS)
        except LoginThrottled:
            self._deny(ConnectCode.SERVER_UNAVAILABLE)
        except sqlite3.Error as error:
            self._deny(ConnectCode.SERVER_UNAVAILABLE, "not_stored", error=str(error))
        except Exception:
            log.exception("a login could not be checked")
            self._deny(ConnectCode.SERVER_UNAVAILABLE)
        self.proceed()

    async def _check_login(self, connect: mqtt.Connect) -> None:
        context = self._context
        if not context.site_status.active:
            return self._deny(ConnectCode.SERVER_UNAVAILABLE, "not_active")
        if not connect.client_id and not connect.clean_session:  # MQTT-3.1.3-8
            return self._deny(ConnectCode.IDENTIFIER_REJECTED, "mqtt_protocol")
        self._password = connect.password or b""
        account = await context.logins.check(connect.user or "", self._password, self.address)
        if account.role not in ROLES:
            return self._deny(ConnectCode.NOT_AUTHORIZED, "not_entitled", user=account.name)
        if account.name in context.settings.bridge.accounts:  # two paths would keep no order
            return self._deny(ConnectCode.NOT_AUTHORIZED, "bridged", user=account.name)
        if forwarder := self._endpoint.forwarder:
            await forwarder.logged_in(account, self._password)
        kept = None
        if connect.client_id:
            kept = await self._endpoint.reader.subscriptions(account.name, connect.client_id)
            if not (context.site_status.active and context.logins.is_current(account)):
                return self._deny(ConnectCode.SERVER_UNAVAILABLE)  # either changed meanwhile
        sessions = self._endpoint.sessions[account.name]
        if connect.client_id and not self.closed:
            for other in [one for one in sessions if one.client_id == connect.client_id]:
                other.abort()  # MQTT-3.1.4-2
        # Parked sessions do not count, or they could keep out the consumer that they wait for.
        busy = sum(not one.closed or one._waits_for_room for one in sessions)
        if busy >= context.settings.queue.connections_per_user:
            return self._deny(
                ConnectCode.SERVER_UNAVAILABLE, "connections_per_user", user=account.name
            )

        # It may have left already: a client need not wait for CONNACK before it publishes (3.1.4).
        sessions.add(self)
        self.client_id, self._is_persistent = connect.client_id, not connect.clean_session
        try:
            await self._open_session(account.name, kept)
        except NotStored as error:
            sessions.discard(self)
            return self._deny(
                ConnectCode.SERVER_UNAVAILABLE, "not_stored", user=account.name, error=str(error)
            )
        self._logged_in(account.name)
        log.info("queue client joined", user=self.user, address=self.address)
        self._queue = self._endpoint.queues.of(account.name)
        self._is_firm = account.role is Role.FIRM
        topics = topics_of(account.name, trace=self._is_firm)
        self._report_topic, self._reply_topic, self._receipt_topic = topics
        self._packets.max_packet_bytes = self._limits.packet_bytes + _PUBLISH_OVERHEAD_BYTES
        if connect.keep_alive_seconds and not self.closed:
            self._check_keep_alive(connect.keep_alive_seconds * 1.5)  # MQTT-3.1.2-24
        self._send(mqtt.ConnAck(self._is_resumed, ConnectCode.ACCEPTED))  # MQTT-3.2.2-2
        if kept and self._is_resumed:  # MQTT-3.1.2-4
            for topic, qos in kept.items():
                self._subscribe(account.name, topic, qos)
        return None

    def _deny(self, code: ConnectCode, reason: str | None = None, **details: object) -> None:
        if reason:
            self._refuse(reason, **details)
        self._send(mqtt.ConnAck(False, code))
        self._finishing = True

    def _check_keep_alive(self, limit_seconds: float) -> None:
        if not self._reading:  # the silence is our own doing
            self._last_heard = self._loop.time()
        left = self._last_heard + limit_seconds - self._loop.time()
        if left > 0:
            self._set_timer("keep alive", left, self._check_keep_alive, limit_seconds)
        else:
            self._refuse("keep_alive")
            self.abort()

    # The session

    async def _open_session(self, account: str, kept: dict[str, int] | None) -> None:
        """Before CONNACK, so that the client's next connection finds what this one was told."""
        if self._is_persistent:
            await self._sequencer.execute(KeepSession(account, self.client_id, kept or {}))
            self._is_resumed = kept is not None
        elif kept is not None:  # MQTT-3.1.2-6
            await self._sequencer.execute(EndSession(account, self.client_id))

    def _keep_session(self, account: str, answer: mqtt.Packet) -> None:
        self._save(KeepSession(account, self.client_id, dict(self._subscriptions)), answer)

    def _save(self, change: SessionChange, answer: mqtt.Packet) -> None:
        """A persistent session is answered once the change is on disk."""
        if self._is_persistent:
            self._undecided += 1
            self._unsaved += 1
            self._sequencer.submit(change, partial(self._saved, answer), self._source)
        else:
            self._send(answer)

    def _saved(self, answer: mqtt.Packet, error: Exception | None) -> None:
        if self._unsaved == _MAX_HELD:
            self._loop.call_soon(self.proceed)
        self._unsaved -= 1
        self._acknowledge(answer, error)

    # Reports

    def _take_report(self, account: str, packet: mqtt.Publish) -> None:
        if packet.topic != self._report_topic:
            shown = self._loggable(packet.topic)
            return self._give_up("topic", topic=shown, allowed=self._report_topic)
        if len(packet.payload) > self._limits.packet_bytes:
            return self._give_up("packet_size")
        most = self._limits.ctci_characters if self._is_firm else self._limits.payload_bytes
        if self._endpoint.forwarder:  # upstream says what is too long
            most = self._limits.packet_bytes
        make = make_ctci_report if self._is_firm else make_report
        report = make(account, self._password, packet.payload, most)
        if report.oversize:
            self._refuse("payload_size", size=len(packet.payload))
        if packet.qos == 2 and self._is_persistent:
            report = replace(report, packet=PacketId(self.client_id, packet.packet_id))
        # Where the session has kept its packet ids, they say exactly what has come before.
        if packet.dup and not (report.packet and self._is_resumed):
            report = replace(report, redelivered=True)
        answer = mqtt.PubAck if packet.qos == 1 else mqtt.PubRec
        self._held.append((report, answer(packet.packet_id) if packet.qos else None))
        return self._submit_held() if len(self._held) == _MAX_HELD else None

    def _loggable(self, topic: str) -> str | None:
        """A client that mixes up its arguments sends a report, password first, as the topic."""
        plain = "/" in topic and _PLAIN_TOPIC.fullmatch(topic)
        return topic if plain and self._password not in topic.encode() else None

    def _submit_held(self) -> None:
        if self._consumed:  # first, so that a resend behind them finds those replies gone
            self._queue.consume(self._consumed)
            self._consumed = []
        awaiting_consumer = self._endpoint.awaiting_consumer
        while self._held and not self._waits_for_room:
            if self._queue.depth + self._queue.undecided >= self._limits.replies_waiting:
                if self not in awaiting_consumer:
                    awaiting_consumer[self] = None
                    self._refuse("replies_waiting", depth=self._queue.depth)
                return
            if not self._sequencer.has_room:
                self._waits_for_room = True
                self._metrics.refusals.labels("reports_waiting").inc()
                self._sequencer.when_room(self._has_room)
                break
            report, answer = self._held.popleft()
            self._undecided += 1
            self._queue.undecided += 1
            taker = self._endpoint.forwarder or self._sequencer
            taker.submit(report, partial(self._decided, answer), self._source)
        awaiting_consumer.pop(self, None)

    def _has_room(self) -> None:
        self._waits_for_room = False
        self.proceed()

    def _decided(self, answer: mqtt.Packet | None, error: Exception | None) -> None:
        self._queue.undecided -= 1
        self._acknowledge(answer, error)

    def _acknowledge(self, answer: mqtt.Packet | None, error: Exception | None) -> None:
        self._undecided -= 1
        if error is not None:
            # MQTT 3.1.1 has no negative acknowledgement. Closing makes the client send it again.
            self._held.clear()
            if not self._finishing:
                self._give_up("not_stored", error=str(error))
        elif answer is not None:
            self._send(answer)
        if self._day_told and self._day_told != self._now().date():
            self._tell_time()
        if self._finishing and not self._undecided:
            self._loop.call_soon(self.proceed)  # after this commit's replies

    # Replies

    def _subscribe(self, account: str, topic: str, qos: int) -> int:
        if topic == self._receipt_topic:
            lines = (DIRECT, FORWARDING) if self._endpoint.forwarder else (DIRECT,)
            self._send(mqtt.Publish(topic, b"\n".join(lines)))  # ahead of SUBACK, as 3.8.4 allows
            if self._is_firm:
                self._tell_time()
            self._subscriptions[topic] = 0
            return 0
        if topic != self._reply_topic:
            self._refuse("topic", topic=self._loggable(topic), allowed=self._reply_topic)
            return mqtt.SUBSCRIPTION_REFUSED
        consumes = qos > 0
        if not self.closed and (self._cursor is None or consumes != self.is_consumer):
            self._unsubscribe()
            if consumes:
                for other in list(self._endpoint.sessions[account]):
                    if other.is_consumer:
                        log.info("a newer subscriber takes over a reply queue", user=account)
                        other._unsubscribe()
                        other.finish()
            self.is_consumer = consumes
            self._cursor = ReplyCursor(self._queue, self._send_replies, self.abort)
        self._subscriptions[topic] = int(consumes)
        return int(consumes)

    def _now(self) -> datetime:
        """A firm dates its reports by the clock of whoever decides them."""
        forwarder = self._endpoint.forwarder
        return forwarder.upstream_time(self._queue.account) if forwarder else self._context.now()

    def _tell_time(self) -> None:
        now = self._now()
        self._day_told = now.date()
        self._send(mqtt.Publish(self._receipt_topic, time_line(now)))

    def _unsubscribe(self) -> None:
        if self._cursor:
            self._cursor.close()
        self._cursor, self.is_consumer = None, False

    def _send_replies(self) -> None:
        for _ in range(_REPLIES_A_WRITE):
            if not (self._cursor and self.writable and len(self._in_flight) < _MAX_IN_FLIGHT):
                return
            if (reply := self._cursor.take()) is None:
                return
            if self.is_consumer:
                packet_id = self._new_packet_id()
                self._in_flight[packet_id] = reply[0]
                self._send(mqtt.Publish(self._reply_topic, reply[1], 1, packet_id))
            else:
                self._send(mqtt.Publish(self._reply_topic, reply[1]))
        self._loop.call_soon(self._send_replies)

    def _new_packet_id(self) -> int:
        while True:
            self._last_packet_id = self._last_packet_id % 0xFFFF + 1
            if self._last_packet_id not in self._in_flight:
                return self._last_packet_id

    def _send(self, packet: mqtt.Packet) -> None:
        if not self._output:
            self._loop.call_soon(self._flush)
        self._output.append(mqtt.encode(packet))

    def _flush(self) -> None:
        output, self._output = self._output, []
        if output and not self.closed and not self._transport.is_closing():
            self._transport.write(b"".join(output))
