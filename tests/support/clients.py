"""Blocking clients that can misbehave, for a gateway that the test itself has started."""

import socket
import ssl
from collections import deque
from contextlib import suppress

from protocol import mqtt
from protocol.iso15022 import decode_mt509
from tests.support.sites import ACCOUNTS

PATIENCE_SECONDS = 20


def plain_socket(gateway, port, source="127.0.0.1", receive_bytes=None):
    """`source` is any loopback address, so that a test can have per-address limits to itself."""
    plain = socket.socket()
    plain.settimeout(PATIENCE_SECONDS)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if receive_bytes:
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_bytes)
    gateway.sockets.append(plain)
    plain.bind((source, 0))
    plain.connect((gateway.host, gateway.ports[port]))
    return plain


def read_to_end(connection):
    chunks = []
    with suppress(ConnectionResetError, ssl.SSLEOFError):
        while chunk := connection.recv(65536):
            chunks.append(chunk)
    return b"".join(chunks)


class Wire:
    """A verified TLS connection to one of the gateway's ports."""

    def __init__(self, gateway, port, **options):
        plain = plain_socket(gateway, port, **options)
        self.socket = gateway.tls.wrap_socket(plain, server_hostname="localhost")
        gateway.sockets.append(self.socket)

    def write(self, data):
        self.socket.sendall(data)
        return self

    def read(self):
        try:
            return self.socket.recv(65536)
        except (ConnectionResetError, ssl.SSLEOFError):
            return b""

    def close(self):
        self.socket.close()


class FeedClient(Wire):
    """Lines are text. Each must end with CRLF, which is left off."""

    def __init__(self, gateway, **options):
        super().__init__(gateway, "feed", **options)
        self._lines = deque()
        self._partial = b""

    def send(self, *lines):
        return self.write("".join(f"{line}\r\n" for line in lines).encode())

    def line(self):
        """Return the next line, or None once the gateway has closed the connection."""
        while not self._lines:
            if not (data := self.read()):
                return None
            *lines, self._partial = (self._partial + data).split(b"\r\n")
            self._lines += lines
        return self._lines.popleft().decode("ascii")

    def lines(self, count):
        return [self.line() for _ in range(count)]

    def rest(self):
        return list(iter(self.line, None))

    def log_in(self, user="vendor", password=None):
        return self.send(f"1=L,200={user},201={password or ACCOUNTS[user][1]}").line()

    def snapshot(self, start, end):
        """Return every line up to the snapshot's end, or up to an error."""
        lines = [self.send(f"1=S,300={start},301={end}").line()]
        while "END SNAPSHOT" not in lines[-1] and not lines[-1].startswith("1=E"):
            lines.append(self.line())
        return lines


def subscriber(gateway, user="vendor", password=None, **options):
    client = FeedClient(gateway, **options)
    answer = client.log_in(user, password)
    assert answer.endswith("500=AUTHENTICATION SUCCESSFUL"), answer
    return client


def tags(line):
    return {int(tag): value for tag, value in (field.split("=") for field in line.split(","))}


def sequences(lines):
    return [int(tags(line)[2]) for line in lines if line.startswith("1=T,")]


class QueueClient(Wire):
    """MQTT, a packet at a time. It acknowledges nothing unless it is told to."""

    def __init__(self, gateway, **options):
        super().__init__(gateway, "queue", **options)
        self.user = None
        self.system = "rtrs"  # or trace
        self._reader = mqtt.PacketReader(1 << 20)
        self._packets = deque()
        self._last_id = 0

    def send(self, *packets):
        return self.write(b"".join(map(mqtt.encode, packets)))

    def packet(self, wanted=lambda _: True):
        """Return the next packet that is wanted, or None once the gateway has closed."""
        at = 0
        while True:
            while at == len(self._packets):
                if not (data := self.read()):
                    return None
                self._packets += self._reader.feed(data)
            if wanted(packet := self._packets[at]):
                del self._packets[at]
                return packet
            at += 1

    def answer(self):
        return self.packet(lambda packet: not isinstance(packet, mqtt.Publish))

    def rest(self):
        return list(iter(self.packet, None))

    def log_in(self, user, password, client_id="", **options):
        self.user = user
        self.send(mqtt.Connect(client_id, user=user, password=password.encode(), **options))
        return self.answer().code

    def subscribe(self, qos=1, topic=None):
        self.send(mqtt.Subscribe(1, ((topic or f"{self.system}/{self.user}/replies", qos),)))
        return self.answer().codes[0]

    def publish(self, *payloads, qos=1):
        """Send reports without waiting. Return their packet ids."""
        ids = [self._last_id + 1 + n if qos else 0 for n in range(len(payloads))]
        self._last_id += len(payloads)
        topic = f"{self.system}/{self.user}/reports"
        self.send(*(mqtt.Publish(topic, p, qos, i) for p, i in zip(payloads, ids, strict=True)))
        return ids

    def put(self, *payloads):
        """Return once every report is acknowledged, in order."""
        ids = self.publish(*payloads)
        assert [self.answer() for _ in ids] == [mqtt.PubAck(one) for one in ids]

    def take(self, count=1, acknowledge=True):
        """Return the payloads of the next replies."""
        payloads = []
        for _ in range(count):
            packet = self.packet(lambda packet: isinstance(packet, mqtt.Publish))
            assert packet, f"the connection closed after {len(payloads)} replies"
            payloads.append(packet.payload)
            if acknowledge and packet.qos:
                self.send(mqtt.PubAck(packet.packet_id))
        return payloads

    def ping(self):
        """Return once the gateway has read all that was sent before."""
        assert self.send(mqtt.PingReq()).answer() == mqtt.PingResp()


def queue_client(gateway, user="1563", password=None, subscribe=None, **options):
    client = QueueClient(gateway)
    code = client.log_in(user, password or ACCOUNTS[user][1], **options)
    assert code is mqtt.ConnectCode.ACCEPTED, code
    if subscribe is not None:
        assert client.subscribe(subscribe) == subscribe
    return client


def answered(replies):
    """Return each MT509's RELA, with its reason codes if it has any."""
    statuses = map(decode_mt509, replies)
    return [
        " ".join([one.related_reference or "?", *(reason.code for reason in one.reasons)])
        for one in statuses
    ]
