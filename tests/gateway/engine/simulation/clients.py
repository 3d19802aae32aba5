"""Dealers and subscribers. They read what they are sent as plain text, and remember all of it."""

import re
from collections import deque
from itertools import count

from protocol import mqtt
from tests.support.rig import tags
from tests.support.sites import ACCOUNTS


def field(payload, qualifier):
    found = re.search(rb":%b/*([^\r]*)" % qualifier.encode(), payload)
    return found and found[1].decode()


class _Client:
    link = None

    def __init__(self, name, random):
        self.name, self._random = name, random

    def hang_up(self):
        """What was on its way, in either direction, is lost."""
        if self.link:
            self.link.close()
            self.link = None

    def turn(self, host, *, is_flaky):
        if is_flaky and self._random.random() < 0.03:
            self.hang_up()
        if self.link:
            self.read()
            if self.link.closed and not self.link.unread:
                self.link = None
        elif host.gateway.site_status.active and self._random.random() < 0.7:
            self.link = host.connect(self.port)
            self._log_in()


class Dealer(_Client):
    """It sends a report until it is acknowledged, and never after that."""

    port = "queue"

    def __init__(self, name, random):
        super().__init__(name, random)
        self.unacknowledged = deque()
        self.replies = {}  # by their own references
        self.answered = set()
        self._keeps_session = random.random() < 0.3
        self._packet_ids = count(1)

    def _send(self, *packets):
        self.link.send(b"".join(map(mqtt.encode, packets)))

    def _log_in(self):
        self._packets, self._in_flight = mqtt.PacketReader(1 << 20), deque()
        password, clean = ACCOUNTS[self.name][1].encode(), not self._keeps_session
        self._send(
            mqtt.Connect("desk", user=self.name, password=password, clean_session=clean),
            mqtt.Subscribe(1, ((f"rtrs/{self.name}/replies", 1),)),
        )

    def read(self):
        output = []
        for packet in self._packets.feed(self.link.read(self._random)):
            if type(packet) is mqtt.PubAck:
                assert packet.packet_id == self._in_flight.popleft(), "a PUBACK is out of order"
                self.unacknowledged.popleft()
            elif type(packet) is mqtt.Publish:
                self._take(packet.payload)
                output.append(mqtt.PubAck(packet.packet_id))
        for payload in list(self.unacknowledged)[len(self._in_flight) :]:
            self._in_flight.append(packet_id := next(self._packet_ids))
            output.append(mqtt.Publish(f"rtrs/{self.name}/reports", payload, 1, packet_id))
        if output:
            self._send(*output)

    def _take(self, reply):
        """A reply may be delivered again, but only as it was."""
        first = self.replies.setdefault(field(reply, "(?:SEME|20:)"), reply)
        assert first == reply, f"two replies have one reference: {first} and {reply}"
        self.answered.add(field(reply, "RELA"))


class Subscriber(_Client):
    """At each login it asks for a snapshot from the last line of the day that it has in order."""

    port = "feed"

    def __init__(self, name, random, today):
        super().__init__(name, random)
        self.trades = {}  # lines, by the date of publication and the sequence number
        self.others = set()  # each Open and Close
        self._today = today

    def _log_in(self):
        self._partial, self._in_snapshot, self._last_live = b"", False, None
        lacking = next(n for n in count(1) if (self._today(), n) not in self.trades)
        login = f"1=L,200={self.name},201={ACCOUNTS[self.name][1]}"
        self.link.send(f"{login}\r\n1=S,300={max(lacking - 1, 1)},301=9999\r\n".encode())

    def read(self):
        *lines, self._partial = (self._partial + self.link.read(self._random)).split(b"\r\n")
        for line in lines:
            if b" SNAPSHOT" in line:
                self._in_snapshot = b"BEGIN" in line
            elif line.startswith((b"1=O", b"1=T", b"1=C")):
                self._take(line)

    def _take(self, line):
        found = tags(line)
        sequence = int(found[2])
        if not self._in_snapshot:
            assert self._last_live in (None, sequence - 1), f"{line} follows {self._last_live}"
            self._last_live = -1 if found[1] == "C" else sequence
        if found[1] == "T":
            first = self.trades.setdefault((found[23], sequence), line)
            assert first == line, f"a line has changed from {first} to {line}"
        else:
            self.others.add(line)
