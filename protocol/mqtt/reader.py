"""Bytes, cut anywhere, to packets."""

from collections.abc import Callable, Iterator

from protocol.mqtt.packets import (
    FIRST_BYTES,
    ConnAck,
    Connect,
    ConnectCode,
    ConnectFlag,
    Disconnect,
    MqttError,
    Packet,
    PacketTooLarge,
    PingReq,
    PingResp,
    PubAck,
    PubComp,
    Publish,
    PubRec,
    PubRel,
    SubAck,
    Subscribe,
    UnsubAck,
    Unsubscribe,
    UnsupportedProtocol,
    Will,
    check_filter,
    check_granted,
    check_packet_id,
    check_qos,
    check_topic,
)


class PacketReader:
    """One direction of one connection.

    `max_packet_bytes` bounds a whole packet, fixed header included, and may be changed between
    packets. A bad packet is never consumed: every later `feed` raises its error again.
    """

    def __init__(self, max_packet_bytes: int) -> None:
        self.max_packet_bytes = max_packet_bytes
        self._buffer = bytearray()
        # A connection nearly always publishes to one topic, which is then checked only once.
        self._last_topic_bytes: bytearray | None = None
        self._last_topic = ""

    @property
    def buffered_bytes(self) -> int:
        """How much has been fed but not yet yielded."""
        return len(self._buffer)

    def feed(self, data: bytes | bytearray | memoryview) -> Iterator[Packet]:
        """Buffer `data` now, and return an iterator over the packets that are complete.

        Each is decoded only when it is asked for. A caller may stop early, and go on later with
        `feed(b"")`.
        """
        self._buffer += data
        return self._packets()

    def _packets(self) -> Iterator[Packet]:
        buffer = self._buffer
        while buffer:
            first = buffer[0]
            if first not in _ALLOWED_FIRST_BYTES:
                raise _bad_first_byte(first)
            if (extent := _body_extent(buffer)) is None:
                return
            start, end = extent
            if end > self.max_packet_bytes:
                raise PacketTooLarge(
                    f"a packet of {end:,} bytes is over the limit of {self.max_packet_bytes:,}"
                )
            if len(buffer) < end:
                return
            packet: Packet
            if first & 0xF0 == 0x30:
                packet = self._publish(first, start, end)
            elif first == 0x40 and end == start + 2:
                packet = PubAck(check_packet_id(buffer[start] << 8 | buffer[start + 1]))
            else:
                body = _Body(first, bytes(buffer[start:end]))
                packet = _DECODERS[first](body)
                body.finish()
            del buffer[:end]  # a bytearray drops its front without moving the rest
            yield packet

    def _publish(self, first: int, start: int, end: int) -> Publish:
        buffer = self._buffer
        if end < start + 2:
            raise MqttError("PUBLISH ends before its topic")
        topic_end = start + 2 + (buffer[start] << 8 | buffer[start + 1])
        qos = first >> 1 & 3
        payload_start = topic_end + 2 if qos else topic_end
        if payload_start > end:
            raise MqttError("PUBLISH ends in the middle of a field")
        topic_bytes = buffer[start + 2 : topic_end]
        if topic_bytes != self._last_topic_bytes:
            self._last_topic = check_topic(_text(topic_bytes))
            self._last_topic_bytes = topic_bytes
        packet_id = check_packet_id(buffer[topic_end] << 8 | buffer[topic_end + 1]) if qos else 0
        payload = bytes(buffer[payload_start:end])
        return Publish(self._last_topic, payload, qos, packet_id, first & 8 != 0, first & 1 != 0)


def _body_extent(buffer: bytearray) -> tuple[int, int] | None:
    """Read the Remaining Length (2.2.3). None means that it has not all arrived."""
    length = 0
    for index in (1, 2, 3, 4):
        if index >= len(buffer):
            return None
        digit = buffer[index]
        length |= (digit & 0x7F) << 7 * (index - 1)
        if digit < 0x80:
            return index + 1, index + 1 + length
    raise MqttError("a packet's length runs past four bytes")


def _bad_first_byte(first: int) -> MqttError:
    if (name := _NAMES.get(first >> 4)) is None:
        return MqttError(f"packet type {first >> 4} is reserved")
    return MqttError(f"{name} has flags {first & 0x0F:04b}, which the standard forbids")


def _text(data: bytes | bytearray) -> str:
    if 0 in data:
        raise MqttError("a string holds a null character [MQTT-1.5.3-2]")
    try:
        return data.decode()
    except UnicodeDecodeError:
        pass  # Raise outside the handler: its exception holds the bytes.
    raise MqttError("a string is not UTF-8 [MQTT-1.5.3-1]")


class _Body:
    """A cursor over what follows a packet's fixed header."""

    def __init__(self, first: int, data: bytes) -> None:
        self._name = _NAMES[first >> 4]
        self._data = data
        self._at = 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, count: int) -> bytes:
        if count > self.left:
            raise MqttError(f"{self._name} ends in the middle of a field")
        self._at += count
        return self._data[self._at - count : self._at]

    def byte(self) -> int:
        return self.take(1)[0]

    def integer(self) -> int:
        return int.from_bytes(self.take(2))

    def packet_id(self) -> int:
        return check_packet_id(self.integer())

    def binary(self) -> bytes:
        return self.take(self.integer())

    def text(self) -> str:
        return _text(self.binary())

    def finish(self) -> None:
        if self.left:
            raise MqttError(f"{self._name} has {self.left} bytes after its last field")


def _connect(body: _Body) -> Connect:
    name, level = body.binary(), body.byte()
    if name not in (b"MQTT", b"MQIsdp"):
        raise MqttError("CONNECT names a protocol other than MQTT [MQTT-3.1.2-1]")
    if (name, level) != (b"MQTT", 4):
        version = {3: "MQTT 3.1", 5: "MQTT 5"}.get(level, f"protocol level {level}")
        raise UnsupportedProtocol(f"the client speaks {version}; set it to MQTT 3.1.1")
    flags, keep_alive_seconds = body.byte(), body.integer()
    if flags & ConnectFlag.RESERVED:
        raise MqttError("CONNECT sets its reserved flag [MQTT-3.1.2-3]")
    if flags & ConnectFlag.PASSWORD and not flags & ConnectFlag.USER:
        raise MqttError("a password needs a user name [MQTT-3.1.2-22]")
    client_id = body.text()
    will = None
    if flags & ConnectFlag.WILL:
        qos = check_qos((flags & ConnectFlag.WILL_QOS) >> 3)
        retain = bool(flags & ConnectFlag.WILL_RETAIN)
        will = Will(check_topic(body.text()), body.binary(), qos, retain)
    elif flags & (ConnectFlag.WILL_QOS | ConnectFlag.WILL_RETAIN):
        raise MqttError("CONNECT has a will's flags but no will [MQTT-3.1.2-11]")
    user = body.text() if flags & ConnectFlag.USER else None
    password = body.binary() if flags & ConnectFlag.PASSWORD else None
    clean_session = bool(flags & ConnectFlag.CLEAN_SESSION)
    return Connect(client_id, clean_session, keep_alive_seconds, user, password, will)


def _connack(body: _Body) -> ConnAck:
    flags, code = body.byte(), body.byte()
    if flags > 1 or code > max(ConnectCode):
        raise MqttError("CONNACK uses a reserved flag or return code")
    if flags and code:
        raise MqttError("a refused connection has no session [MQTT-3.2.2-4]")
    return ConnAck(bool(flags), ConnectCode(code))


def _subscribe(body: _Body) -> Subscribe:
    packet_id = body.packet_id()
    filters: list[tuple[str, int]] = []
    while body.left or not filters:  # at least one [MQTT-3.8.3-3]
        filters.append((check_filter(body.text()), check_qos(body.byte())))
    return Subscribe(packet_id, tuple(filters))


def _unsubscribe(body: _Body) -> Unsubscribe:
    packet_id = body.packet_id()
    filters: list[str] = []
    while body.left or not filters:  # at least one [MQTT-3.10.3-2]
        filters.append(check_filter(body.text()))
    return Unsubscribe(packet_id, tuple(filters))


_DECODERS_BY_TYPE: dict[type[Packet], Callable[[_Body], Packet]] = {
    Connect: _connect,
    ConnAck: _connack,
    PubAck: lambda body: PubAck(body.packet_id()),
    PubRec: lambda body: PubRec(body.packet_id()),
    PubRel: lambda body: PubRel(body.packet_id()),
    PubComp: lambda body: PubComp(body.packet_id()),
    Subscribe: _subscribe,
    SubAck: lambda body: SubAck(body.packet_id(), check_granted(tuple(body.take(body.left)))),
    Unsubscribe: _unsubscribe,
    UnsubAck: lambda body: UnsubAck(body.packet_id()),
    PingReq: lambda body: PingReq(),
    PingResp: lambda body: PingResp(),
    Disconnect: lambda body: Disconnect(),
}
_DECODERS = {FIRST_BYTES[kind]: decoder for kind, decoder in _DECODERS_BY_TYPE.items()}
_NAMES = {first >> 4: kind.__name__.upper() for kind, first in FIRST_BYTES.items()}

# There is no QoS 3 [MQTT-3.3.1-4], and no DUP at QoS 0 [MQTT-3.3.1-2].
_PUBLISH_FLAGS = (0b0000, 0b0010, 0b0100, 0b1010, 0b1100)
_ALLOWED_FIRST_BYTES = frozenset(
    [*_DECODERS, *(0x30 | flags | retain for flags in _PUBLISH_FLAGS for retain in (0, 1))]
)
