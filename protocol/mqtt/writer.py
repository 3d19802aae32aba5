"""Packets to bytes. Whatever the reader would refuse, the writer refuses too."""

from functools import lru_cache
from struct import Struct
from typing import assert_never

from protocol.mqtt.packets import (
    FIRST_BYTES,
    ConnAck,
    Connect,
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
    check_filter,
    check_granted,
    check_packet_id,
    check_qos,
    check_topic,
)

_MAX_BODY_BYTES = 268_435_455  # 2.2.3
_pack_ack = Struct(">BBH").pack


def encode(packet: Packet) -> bytes:
    """Return the bytes of `packet`, or raise MqttError if the standard forbids its values."""
    if isinstance(packet, Publish):
        return _publish(packet)
    first = FIRST_BYTES[type(packet)]
    if isinstance(packet, (PubAck, PubRec, PubRel, PubComp, UnsubAck)):
        return _pack_ack(first, 2, check_packet_id(packet.packet_id))
    match packet:
        case Connect():
            body = _connect(packet)
        case ConnAck(session_present, code):
            if session_present and code:
                raise MqttError("a refused connection has no session [MQTT-3.2.2-4]")
            body = bytes((session_present, code))
        case Subscribe(packet_id, requests):
            filters = [_text(check_filter(f)) + bytes((check_qos(qos),)) for f, qos in requests]
            body = _id(packet_id) + _some(filters)
        case SubAck(packet_id, codes):
            body = _id(packet_id) + bytes(check_granted(codes))
        case Unsubscribe(packet_id, names):
            body = _id(packet_id) + _some([_text(check_filter(name)) for name in names])
        case PingReq() | PingResp() | Disconnect():
            body = b""
        case _:
            assert_never(packet)
    return _fixed_header(first, len(body)) + body


def _publish(packet: Publish) -> bytes:
    qos = packet.qos
    if qos:
        variable = _topic(packet.topic) + _id(packet.packet_id)
        check_qos(qos)
    elif packet.packet_id or packet.dup:
        raise MqttError("a PUBLISH at QoS 0 has no packet id and no DUP flag [MQTT-2.3.1-5]")
    else:
        variable = _topic(packet.topic)
    first = 0x30 | packet.dup << 3 | qos << 1 | packet.retain
    return _fixed_header(first, len(variable) + len(packet.payload)) + variable + packet.payload


def _connect(packet: Connect) -> bytes:
    if not 0 <= packet.keep_alive_seconds <= 0xFFFF:
        raise MqttError("the keep alive must be from 0 to 65535 seconds")
    flags = ConnectFlag.CLEAN_SESSION if packet.clean_session else 0
    payload = _text(packet.client_id)
    if (will := packet.will) is not None:
        flags |= ConnectFlag.WILL | check_qos(will.qos) << 3 | will.retain * ConnectFlag.WILL_RETAIN
        payload += _text(check_topic(will.topic)) + _binary(will.payload)
    if packet.user is not None:
        flags |= ConnectFlag.USER
        payload += _text(packet.user)
    if packet.password is not None:
        if packet.user is None:
            raise MqttError("a password needs a user name [MQTT-3.1.2-22]")
        flags |= ConnectFlag.PASSWORD
        payload += _binary(packet.password)
    return _text("MQTT") + bytes((4, flags)) + packet.keep_alive_seconds.to_bytes(2) + payload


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
    return check_packet_id(packet_id).to_bytes(2)


def _some(filters: list[bytes]) -> bytes:
    if not filters:
        raise MqttError("at least one topic filter is needed [MQTT-3.8.3-3, MQTT-3.10.3-2]")
    return b"".join(filters)


@lru_cache(maxsize=1024)
def _topic(topic: str) -> bytes:
    return _text(check_topic(topic))


def _text(text: str) -> bytes:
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
