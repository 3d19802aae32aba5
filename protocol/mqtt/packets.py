"""The packets as values, and the rules that bind a reader and a writer alike."""

from enum import IntEnum

from msgspec import Struct

from protocol.errors import ProtocolError

SUBSCRIPTION_REFUSED = 0x80  # 3.9.3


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


class Connect(_Value, frozen=True):
    """An empty `client_id` without `clean_session` is well formed, but is owed
    IDENTIFIER_REJECTED [MQTT-3.1.3-8]: that answer is the server's to give.
    """

    client_id: str
    clean_session: bool = True
    keep_alive_seconds: int = 0
    user: str | None = None
    password: bytes | None = None
    will: Will | None = None


class ConnAck(_Value, frozen=True):
    session_present: bool
    code: ConnectCode


class Publish(_Value, frozen=True):
    topic: str
    payload: bytes
    qos: int = 0
    packet_id: int = 0  # 0 at QoS 0, which has none
    dup: bool = False
    retain: bool = False


class PubAck(_Value, frozen=True):
    packet_id: int


class PubRec(_Value, frozen=True):
    packet_id: int


class PubRel(_Value, frozen=True):
    packet_id: int


class PubComp(_Value, frozen=True):
    packet_id: int


class Subscribe(_Value, frozen=True):
    packet_id: int
    filters: tuple[tuple[str, int], ...]  # each topic filter with the QoS asked for


class SubAck(_Value, frozen=True):
    packet_id: int
    codes: tuple[int, ...]  # for each filter, the QoS granted or SUBSCRIPTION_REFUSED


class Unsubscribe(_Value, frozen=True):
    packet_id: int
    filters: tuple[str, ...]


class UnsubAck(_Value, frozen=True):
    packet_id: int


class PingReq(_Value, frozen=True):
    pass


class PingResp(_Value, frozen=True):
    pass


class Disconnect(_Value, frozen=True):
    pass


Packet = (
    Connect
    | ConnAck
    | Publish
    | PubAck
    | PubRec
    | PubRel
    | PubComp
    | Subscribe
    | SubAck
    | Unsubscribe
    | UnsubAck
    | PingReq
    | PingResp
    | Disconnect
)

# Tables 2.1 and 2.2: the type in the high four bits, and the only flags allowed in the low four.
# PUBLISH alone has flags that vary.
FIRST_BYTES: dict[type[Packet], int] = {
    Connect: 0x10,
    ConnAck: 0x20,
    Publish: 0x30,
    PubAck: 0x40,
    PubRec: 0x50,
    PubRel: 0x62,
    PubComp: 0x70,
    Subscribe: 0x82,
    SubAck: 0x90,
    Unsubscribe: 0xA2,
    UnsubAck: 0xB0,
    PingReq: 0xC0,
    PingResp: 0xD0,
    Disconnect: 0xE0,
}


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


def check_packet_id(packet_id: int) -> int:
    if not 0 < packet_id <= 0xFFFF:
        raise MqttError("a packet id must be from 1 to 65535 [MQTT-2.3.1-1]")
    return packet_id


def check_qos(qos: int) -> int:
    if not 0 <= qos <= 2:
        raise MqttError("a QoS must be 0, 1 or 2")
    return qos


def check_topic(topic: str) -> str:
    if not topic:
        raise MqttError("a topic name is empty [MQTT-4.7.3-1]")
    if "#" in topic or "+" in topic:
        raise MqttError("a topic name holds a wildcard [MQTT-3.3.2-2]")
    return topic


def check_filter(topic_filter: str) -> str:
    if not topic_filter:
        raise MqttError("a topic filter is empty [MQTT-4.7.3-1]")
    levels = topic_filter.split("/")
    if topic_filter.count("#") != (levels[-1] == "#"):
        raise MqttError("'#' must be the whole last level of a topic filter [MQTT-4.7.1-2]")
    if topic_filter.count("+") != levels.count("+"):
        raise MqttError("'+' must be a whole level of a topic filter [MQTT-4.7.1-3]")
    return topic_filter


def check_granted(codes: tuple[int, ...]) -> tuple[int, ...]:
    if not codes or not set(codes) <= {0, 1, 2, SUBSCRIPTION_REFUSED}:
        raise MqttError("SUBACK needs return codes, each 0, 1, 2 or 128 [MQTT-3.9.3-2]")
    return codes
