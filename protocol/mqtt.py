"""The fourteen control packets of MQTT 3.1.1 (OASIS Standard, 2014), read and written.

`PacketReader` turns bytes, cut anywhere, into packets, and `encode` turns a packet into bytes.
Section numbers and [MQTT-x.y.z-n] labels refer to that standard.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import lru_cache

from msgspec import Struct

from protocol.errors import ProtocolError

SUBSCRIPTION_REFUSED = 0x80  # 3.9.3
_MAX_BODY_BYTES = 268_435_455  # 2.2.3
_pack_ack = struct.Struct(">BBH").pack


class MqttError(ProtocolError):
    """A breach of MQTT 3.1.1. Whoever reads one must close the connection (4.8)."""


class PacketTooLarge(MqttError):
    """A packet is longer than the reader's limit, or than MQTT can express."""


class UnsupportedProtocol(MqttError):
    """A CONNECT for another version of MQTT. It is owed UNACCEPTABLE_PROTOCOL before the close."""


class ConnectCode(IntEnum):
    """3.2.2.3."""

    ACCEPTED = 0
    UNACCEPTABLE_PROTOCOL = 1
    IDENTIFIER_REJECTED = 2
    SERVER_UNAVAILABLE = 3
    BAD_CREDENTIALS = 4
    NOT_AUTHORIZED = 5


class _Value(Struct, frozen=True, gc=False):
    """A value whose repr leaves out the fields that can hold a password."""

    def __rich_repr__(self) -> list[tuple[str, object]]:
        shown = (name for name in self.__struct_fields__ if name not in ("password", "payload"))
        return [(name, getattr(self, name)) for name in shown]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.__rich_repr__())
        return f"{type(self).__name__}({fields})"


class Will(_Value, frozen=True):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


class Packet(_Value, frozen=True):
    """One of the fourteen below."""


class Connect(Packet, frozen=True):
    """An empty `client_id` without `clean_session` is well formed, but is owed
    IDENTIFIER_REJECTED [MQTT-3.1.3-8]: that answer is the server's to give.
    """

    client_id: str
    clean_session: bool = True
    keep_alive_seconds: int = 0
    user: str | None = None
    password: bytes | None = None
    will: Will | None = None


class ConnAck(Packet, frozen=True):
    session_present: bool
    code: ConnectCode


class Publish(Packet, frozen=True):
    topic: str
    payload: bytes
    qos: int = 0
    packet_id: int = 0  # 0 at QoS 0, which has none
    dup: bool = False
    retain: bool = False


class PubAck(Packet, frozen=True):
    packet_id: int


class PubRec(Packet, frozen=True):
    packet_id: int


class PubRel(Packet, frozen=True):
    packet_id: int


class PubComp(Packet, frozen=True):
    packet_id: int


class Subscribe(Packet, frozen=True):
    packet_id: int
    filters: tuple[tuple[str, int], ...]  # each topic filter with the QoS asked for


class SubAck(Packet, frozen=True):
    packet_id: int
    codes: tuple[int, ...]  # for each filter, the QoS granted or SUBSCRIPTION_REFUSED


class Unsubscribe(Packet, frozen=True):
    packet_id: int
    filters: tuple[str, ...]


class UnsubAck(Packet, frozen=True):
    packet_id: int


class PingReq(Packet, frozen=True):
    pass


class PingResp(Packet, frozen=True):
    pass


class Disconnect(Packet, frozen=True):
    pass


class ConnectFlag(IntEnum):
    """3.1.2.3."""

    RESERVED = 0x01
    CLEAN_SESSION = 0x02
    WILL = 0x04
    WILL_QOS = 0x18
    WILL_RETAIN = 0x20
    PASSWORD = 0x40
    USER = 0x80


# No message below quotes what the peer sent: a confused client can put a password in any field.


def _check_packet_id(packet_id: int) -> int:
    if not 0 < packet_id <= 0xFFFF:
        raise MqttError("a packet id must be from 1 to 65535 [MQTT-2.3.1-1]")
    return packet_id


def _check_qos(qos: int) -> int:
    if not 0 <= qos <= 2:
        raise MqttError("a QoS must be 0, 1 or 2")
    return qos


def _check_topic(topic: str) -> str:
    if not topic:
        raise MqttError("a topic name is empty [MQTT-4.7.3-1]")
    if "#" in topic or "+" in topic:
        raise MqttError("a topic name holds a wildcard [MQTT-3.3.2-2]")
    return topic


def _check_filter(topic_filter: str) -> str:
    if not topic_filter:
        raise MqttError("a topic filter is empty [MQTT-4.7.3-1]")
    levels = topic_filter.split("/")
    if topic_filter.count("#") != (levels[-1] == "#"):
        raise MqttError("'#' must be the whole last level of a topic filter [MQTT-4.7.1-2]")
    if topic_filter.count("+") != levels.count("+"):
        raise MqttError("'+' must be a whole level of a topic filter [MQTT-4.7.1-3]")
    return topic_filter


def _check_granted(codes: Sequence[int]) -> tuple[int, ...]:
    if not codes or not set(codes) <= {0, 1, 2, SUBSCRIPTION_REFUSED}:
        raise MqttError("SUBACK needs return codes, each 0, 1, 2 or 128 [MQTT-3.9.3-2]")
    return tuple(codes)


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
                packet = PubAck(_check_packet_id(buffer[start] << 8 | buffer[start + 1]))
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
            self._last_topic = _check_topic(_read_string(topic_bytes))
            self._last_topic_bytes = topic_bytes
        packet_id = _check_packet_id(buffer[topic_end] << 8 | buffer[topic_end + 1]) if qos else 0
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


def _read_string(data: bytes | bytearray) -> str:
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
        return _check_packet_id(self.integer())

    def binary(self) -> bytes:
        return self.take(self.integer())

    def text(self) -> str:
        return _read_string(self.binary())

    def finish(self) -> None:
        if self.left:
            raise MqttError(f"{self._name} has {self.left} bytes after its last field")


def _read_connect(body: _Body) -> Connect:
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
        qos = _check_qos((flags & ConnectFlag.WILL_QOS) >> 3)
        retain = bool(flags & ConnectFlag.WILL_RETAIN)
        will = Will(_check_topic(body.text()), body.binary(), qos, retain)
    elif flags & (ConnectFlag.WILL_QOS | ConnectFlag.WILL_RETAIN):
        raise MqttError("CONNECT has a will's flags but no will [MQTT-3.1.2-11]")
    user = body.text() if flags & ConnectFlag.USER else None
    password = body.binary() if flags & ConnectFlag.PASSWORD else None
    clean_session = bool(flags & ConnectFlag.CLEAN_SESSION)
    return Connect(client_id, clean_session, keep_alive_seconds, user, password, will)


def _read_connack(body: _Body) -> ConnAck:
    flags, code = body.byte(), body.byte()
    if flags > 1 or code > max(ConnectCode):
        raise MqttError("CONNACK uses a reserved flag or return code")
    if flags and code:
        raise MqttError("a refused connection has no session [MQTT-3.2.2-4]")
    return ConnAck(bool(flags), ConnectCode(code))


def _read_subscribe(body: _Body) -> Subscribe:
    packet_id = body.packet_id()
    filters: list[tuple[str, int]] = []
    while body.left or not filters:  # at least one [MQTT-3.8.3-3]
        filters.append((_check_filter(body.text()), _check_qos(body.byte())))
    return Subscribe(packet_id, tuple(filters))


def _read_unsubscribe(body: _Body) -> Unsubscribe:
    packet_id = body.packet_id()
    filters: list[str] = []
    while body.left or not filters:  # at least one [MQTT-3.10.3-2]
        filters.append(_check_filter(body.text()))
    return Unsubscribe(packet_id, tuple(filters))


# Tables 2.1 and 2.2: the type in the high four bits, and the only flags allowed in the low four.
# PUBLISH alone has flags that vary, and is read and written apart.
_TYPES: tuple[tuple[type[Packet], int, Callable[[_Body], Packet]], ...] = (
    (Connect, 0x10, _read_connect),
    (ConnAck, 0x20, _read_connack),
    (PubAck, 0x40, lambda body: PubAck(body.packet_id())),
    (PubRec, 0x50, lambda body: PubRec(body.packet_id())),
    (PubRel, 0x62, lambda body: PubRel(body.packet_id())),
    (PubComp, 0x70, lambda body: PubComp(body.packet_id())),
    (Subscribe, 0x82, _read_subscribe),
    (SubAck, 0x90, lambda body: SubAck(body.packet_id(), _check_granted(body.take(body.left)))),
    (Unsubscribe, 0xA2, _read_unsubscribe),
    (UnsubAck, 0xB0, lambda body: UnsubAck(body.packet_id())),
    (PingReq, 0xC0, lambda body: PingReq()),
    (PingResp, 0xD0, lambda body: PingResp()),
    (Disconnect, 0xE0, lambda body: Disconnect()),
)
_FIRST_BYTES = {kind: first for kind, first, _ in _TYPES}
_DECODERS = {first: decoder for _, first, decoder in _TYPES}
_NAMES = {first >> 4: kind.__name__.upper() for kind, first, _ in _TYPES} | {3: "PUBLISH"}

# There is no QoS 3 [MQTT-3.3.1-4], and no DUP at QoS 0 [MQTT-3.3.1-2].
_PUBLISH_FLAGS = (0b0000, 0b0010, 0b0100, 0b1010, 0b1100)
_ALLOWED_FIRST_BYTES = frozenset(
    [*_DECODERS, *(0x30 | flags | retain for flags in _PUBLISH_FLAGS for retain in (0, 1))]
)


def encode(packet: Packet) -> bytes:
    """Return the bytes of `packet`, or raise MqttError for values that a reader would refuse."""
    if isinstance(packet, Publish):
        return _write_publish(packet)
    first = _FIRST_BYTES[type(packet)]
    if isinstance(packet, (PubAck, PubRec, PubRel, PubComp, UnsubAck)):
        return _pack_ack(first, 2, _check_packet_id(packet.packet_id))
    match packet:
        case Connect():
            body = _write_connect(packet)
        case ConnAck(session_present, code):
            if session_present and code:
                raise MqttError("a refused connection has no session [MQTT-3.2.2-4]")
            body = bytes((session_present, code))
        case Subscribe(packet_id, requests):
            filters = [_string(_check_filter(f)) + bytes((_check_qos(qos),)) for f, qos in requests]
            body = _id(packet_id) + _some(filters)
        case SubAck(packet_id, codes):
            body = _id(packet_id) + bytes(_check_granted(codes))
        case Unsubscribe(packet_id, names):
            body = _id(packet_id) + _some([_string(_check_filter(name)) for name in names])
        case _:
            body = b""  # PINGREQ, PINGRESP and DISCONNECT
    return _fixed_header(first, len(body)) + body


def _write_publish(packet: Publish) -> bytes:
    qos = packet.qos
    if qos:
        variable = _topic(packet.topic) + _id(packet.packet_id)
        _check_qos(qos)
    elif packet.packet_id or packet.dup:
        raise MqttError("a PUBLISH at QoS 0 has no packet id and no DUP flag [MQTT-2.3.1-5]")
    else:
        variable = _topic(packet.topic)
    first = 0x30 | packet.dup << 3 | qos << 1 | packet.retain
    return _fixed_header(first, len(variable) + len(packet.payload)) + variable + packet.payload


def _write_connect(packet: Connect) -> bytes:
    if not 0 <= packet.keep_alive_seconds <= 0xFFFF:
        raise MqttError("the keep alive must be from 0 to 65535 seconds")
    flags = ConnectFlag.CLEAN_SESSION if packet.clean_session else 0
    payload = _string(packet.client_id)
    if (will := packet.will) is not None:
        flags |= ConnectFlag.WILL | _check_qos(will.qos) << 3
        flags |= ConnectFlag.WILL_RETAIN if will.retain else 0
        payload += _string(_check_topic(will.topic)) + _binary(will.payload)
    if packet.user is not None:
        flags |= ConnectFlag.USER
        payload += _string(packet.user)
    if packet.password is not None:
        if packet.user is None:
            raise MqttError("a password needs a user name [MQTT-3.1.2-22]")
        flags |= ConnectFlag.PASSWORD
        payload += _binary(packet.password)
    return _string("MQTT") + bytes((4, flags)) + packet.keep_alive_seconds.to_bytes(2) + payload


def _fixed_header(first: int, body_bytes: int) -> bytes:
    if body_bytes < 0x80:
        return bytes((first, body_bytes))
    if body_bytes < 0x4000:
        return bytes((first, body_bytes & 0x7F | 0x80, body_bytes >> 7))
    if body_bytes > _MAX_BODY_BYTES:
        raise PacketTooLarge(f"MQTT cannot carry a packet of {body_bytes:,} bytes")
    header = bytearray((first,))
    while body_bytes >= 0x80:
        header.append(body_bytes & 0x7F | 0x80)
        body_bytes >>= 7
    header.append(body_bytes)
    return bytes(header)


def _id(packet_id: int) -> bytes:
    return _check_packet_id(packet_id).to_bytes(2)


def _some(filters: list[bytes]) -> bytes:
    if not filters:
        raise MqttError("at least one topic filter is needed [MQTT-3.8.3-3, MQTT-3.10.3-2]")
    return b"".join(filters)


@lru_cache(maxsize=1024)
def _topic(topic: str) -> bytes:
    return _string(_check_topic(topic))


def _string(text: str) -> bytes:
    if "\0" in text:
        raise MqttError("a string holds a null character [MQTT-1.5.3-2]")
    try:
        return _binary(text.encode())
    except UnicodeEncodeError:
        raise MqttError("a string cannot be written as UTF-8 [MQTT-1.5.3-1]") from None


def _binary(data: bytes) -> bytes:
    if len(data) > 0xFFFF:
        raise MqttError("a field is longer than 65535 bytes")
    return len(data).to_bytes(2) + data
