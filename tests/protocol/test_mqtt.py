"""Expected bytes are laid out from the figures of the MQTT 3.1.1 standard."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.pretty import pretty_repr

from protocol.mqtt import (
    SUBSCRIPTION_REFUSED,
    ConnAck,
    Connect,
    ConnectCode,
    Disconnect,
    MqttError,
    PacketReader,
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
    encode,
)
from tests.support.fragments import read_in_fragments

MQTT = "0004 4d515454"
EXAMPLES = [
    (Connect(""), f"10 0c {MQTT} 04 02 0000 0000"),
    (
        Connect("c", True, 10, "u", b"\xff", Will("w", b"m", qos=1)),  # figure 3.6
        f"10 19 {MQTT} 04 ce 000a 000163 000177 00016d 000175 0001ff",
    ),
    (ConnAck(True, ConnectCode.ACCEPTED), "20 02 01 00"),
    (ConnAck(False, ConnectCode.NOT_AUTHORIZED), "20 02 00 05"),
    (Publish("a/b", b"hi", qos=1, packet_id=10), "32 09 0003612f62 000a 6869"),  # figure 3.11
    (Publish("a/b", b"", 2, 0x1234, dup=True, retain=True), "3d 07 0003612f62 1234"),
    (Publish("A\U0002a6d4", b""), "30 07 0005 41f0aa9b94"),  # figure 1.2
    (Publish("\ufeff", b""), "30 05 0003 efbbbf"),  # never stripped [MQTT-1.5.3-3]
    (PubAck(10), "40 02 000a"),
    (PubRec(256), "50 02 0100"),
    (PubRel(65535), "62 02 ffff"),
    (PubComp(1), "70 02 0001"),
    (Subscribe(10, (("a/b", 1), ("c/d", 2))), "82 0e 000a 0003612f62 01 0003632f64 02"),
    (SubAck(10, (0, 2, SUBSCRIPTION_REFUSED)), "90 05 000a 00 02 80"),  # figure 3.27
    (Unsubscribe(10, ("a/b", "c/d")), "a2 0c 000a 0003612f62 0003632f64"),
    (UnsubAck(10), "b0 02 000a"),
    (PingReq(), "c0 00"),
    (PingResp(), "d0 00"),
    (Disconnect(), "e0 00"),
]


def read(data):
    return read_in_fragments(lambda: PacketReader(1 << 20), data)


@pytest.mark.parametrize(("packet", "wire"), EXAMPLES)
def test_the_standards_bytes(packet, wire):
    assert encode(packet) == bytes.fromhex(wire)
    assert read(bytes.fromhex(wire)) == [packet]


@pytest.mark.parametrize(
    ("length", "wire"),
    [(127, "7f"), (128, "8001"), (16383, "ff7f"), (16384, "808001"), (2097152, "80808001")],
)
def test_remaining_length_at_each_edge_of_table_2_4(length, wire):
    packet = Publish("t", bytes(length - 3))
    data = encode(packet)
    assert data.startswith(bytes.fromhex(f"30 {wire} 000174"))
    assert list(PacketReader(len(data)).feed(data)) == [packet]


@pytest.mark.parametrize(
    ("wire", "complaint"),
    [
        ("00", "reserved"),
        ("f0", "reserved"),
        ("36", "PUBLISH has flags"),
        ("38", "PUBLISH has flags"),
        ("41", "PUBACK has flags"),
        ("60", "PUBREL has flags"),
        ("80", "SUBSCRIBE has flags"),
        ("30 ffffffff", "four bytes"),
        ("30 01 00", "before its topic"),
        ("30 02 0000", "empty"),
        ("30 03 0002 61", "middle"),
        ("32 04 0001 61 00", "middle"),
        ("32 05 0001 61 0000", "packet id"),
        ("30 03 0001 23", "wildcard"),
        ("30 03 0001 2b", "wildcard"),
        ("30 03 0001 00", "null"),
        ("30 05 0003 eda080", "UTF-8"),
        ("30 04 0002 c080", "UTF-8"),
        ("40 02 0000", "packet id"),
        ("40 03 000100", "after its last field"),
        ("c0 01 00", "after its last field"),
        ("20 02 02 00", "reserved"),
        ("20 02 00 06", "reserved"),
        ("20 02 01 04", "no session"),
        ("82 02 0001", "middle"),
        ("82 06 0001 000161 03", "QoS"),
        ("82 06 0001 000161 41", "QoS"),
        ("90 02 0001", "return codes"),
        ("90 03 0001 03", "return codes"),
        ("a2 02 0001", "middle"),
        ("10 0c 0004 48545450 04 02 0000 0000", "other than MQTT"),
        (f"10 0c {MQTT} 04 03 0000 0000", "reserved flag"),
        (f"10 0c {MQTT} 04 22 0000 0000", "no will"),
        (f"10 0c {MQTT} 04 1e 0000 0000", "QoS"),
        (f"10 0e {MQTT} 04 42 0000 0000 0000", "user name"),
        (f"10 0c {MQTT} 04 82 0000 0000", "middle"),
    ],
)
def test_a_breach_comes_after_the_good_packets_and_stays(wire, complaint):
    reader = PacketReader(1000)
    packets = reader.feed(encode(PingReq()) + bytes.fromhex(wire))
    assert next(packets) == PingReq()
    with pytest.raises(MqttError, match=complaint):
        next(packets)
    with pytest.raises(MqttError, match=complaint):
        next(reader.feed(b""))


@pytest.mark.parametrize(
    "wire", ["10 0e 0006 4d5149736470 03 02 003c 0000", f"10 0d {MQTT} 05 02 003c 00 0000"]
)
def test_other_versions_are_told_apart_from_garbage(wire):
    with pytest.raises(UnsupportedProtocol, match=r"set it to MQTT 3\.1\.1"):
        read(bytes.fromhex(wire))


@pytest.mark.parametrize("name", ["#", "sport/#", "+", "+/tennis/#", "sport/+/player1", "/+"])
def test_good_filters(name):
    assert read(encode(Unsubscribe(1, (name,)))) == [Unsubscribe(1, (name,))]


@pytest.mark.parametrize("name", [b"", b"sport/tennis#", b"sport/#/ranking", b"sport+", b"#/#"])
def test_bad_filters(name):
    with pytest.raises(MqttError, match="topic filter"):
        read(bytes((0xA2, len(name) + 4, 0, 1, 0, len(name))) + name)


@pytest.mark.parametrize(
    "packet",
    [
        Publish("a", b"", qos=1),
        Publish("a", b"", qos=3, packet_id=1),
        Publish("a", b"", packet_id=1),
        Publish("a", b"", dup=True),
        Publish("a/+", b""),
        Publish("\ud800", b""),
        Publish("a\0", b""),
        Publish("a" * 65536, b""),
        PubAck(65536),
        Connect("c", password=b"p"),
        Connect("c", keep_alive_seconds=65536),
        ConnAck(True, ConnectCode.BAD_CREDENTIALS),
        Subscribe(1, ()),
        SubAck(1, (3,)),
    ],
    ids=lambda packet: type(packet).__name__,
)
def test_the_writer_refuses_what_the_standard_forbids(packet):
    with pytest.raises(MqttError):
        encode(packet)


def test_a_large_packet_is_refused_before_its_body_arrives():
    with pytest.raises(PacketTooLarge, match="131 bytes"):
        next(PacketReader(130).feed(b"\x30\x80\x01"))


def test_a_caller_may_stop_at_login_and_go_on_with_a_higher_limit():
    report = Publish("t", bytes(500))
    reader = PacketReader(100)
    assert next(reader.feed(encode(Connect("c")) + encode(report))) == Connect("c")
    reader.feed(encode(PingReq()))  # never iterated, yet kept
    assert reader.buffered_bytes == len(encode(report)) + 2
    reader.max_packet_bytes = 1000
    assert list(reader.feed(b"")) == [report, PingReq()]
    assert reader.buffered_bytes == 0


def test_no_repr_shows_a_password():
    login = Connect("c", user="1563", password=b"hunter2", will=Will("w", b"hunter2"))
    shown = repr([login, Publish("t", b"hunter2")]) + pretty_repr([login, Publish("t", b"hunter2")])
    assert "1563" in shown
    assert "hunter2" not in shown


ids = st.integers(1, 65535)
qos = st.integers(0, 2)
texts = st.text("ab/ é\U0002a6d4", max_size=8)
topics = texts.filter(bool)
filters = topics | topics.map("+/{}/#".format)
payloads = st.binary(max_size=200)
wills = st.none() | st.builds(Will, topics, payloads, qos, st.booleans())
packets = st.one_of(
    st.builds(Connect, texts, st.booleans(), ids, texts, st.none() | payloads, wills),
    st.builds(ConnAck, st.just(False), st.sampled_from(ConnectCode)),
    st.builds(Publish, topics, payloads, st.just(0), retain=st.booleans()),
    st.builds(Publish, topics, payloads, st.integers(1, 2), ids, st.booleans(), st.booleans()),
    *(st.builds(kind, ids) for kind in (PubAck, PubRec, PubRel, PubComp, UnsubAck)),
    st.builds(Subscribe, ids, st.lists(st.tuples(filters, qos), min_size=1).map(tuple)),
    st.builds(SubAck, ids, st.lists(qos | st.just(0x80), min_size=1).map(tuple)),
    st.builds(Unsubscribe, ids, st.lists(filters, min_size=1).map(tuple)),
    st.sampled_from([PingReq(), PingResp(), Disconnect()]),
)


@given(st.lists(packets, max_size=5))
def test_round_trip(sent):
    assert read(b"".join(map(encode, sent))) == sent


@given(packets, st.integers(0, 40), st.binary(min_size=1, max_size=3), st.binary(max_size=20))
def test_damage_raises_only_our_error_and_what_is_read_can_be_written(packet, at, noise, tail):
    data = bytearray(encode(packet))
    at %= len(data)
    data[at : at + len(noise)] = noise
    delivered = []
    try:
        for each in PacketReader(1000).feed(data + tail):
            delivered.append(each)
    except MqttError:
        pass
    assert read(b"".join(map(encode, delivered))) == delivered
