"""MQTT packets: however the bytes are cut, the same packets come, and then the same error."""

from protocol.mqtt import MqttError, PacketReader, Publish, encode
from tests.fuzz.inputs import fragments
from tests.protocol.test_mqtt import EXAMPLES

SEPARATOR = b"\0"  # the first byte of nearly every field's length
_MAX_PACKET_BYTES = 600


def seeds():
    packets = [bytes.fromhex(wire) for _, wire in EXAMPLES]
    return [*packets, b"".join(packets), encode(Publish("a/b", b"x" * 200, 1, 1))]


def check(data):
    packets, error = _read([data])
    assert _read(fragments(data)) == (packets, error)
    written = b"".join(map(encode, packets))
    assert _read([written]) == (packets, None)
    assert len(written) <= len(data)


def _read(pieces):
    reader, packets = PacketReader(_MAX_PACKET_BYTES), []
    try:
        for piece in pieces:
            for packet in reader.feed(piece):
                packets.append(packet)
            assert reader.buffered_bytes < _MAX_PACKET_BYTES
    except MqttError as error:
        return packets, repr(error)
    return packets, None
