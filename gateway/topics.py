"""An account's MQTT topics, for the queue endpoint, the broker bridge and the dealer alike."""

from typing import NamedTuple

# The lines of a message on the receipts topic.
DIRECT = b"direct"  # this is the gateway's own endpoint, where PUBACK is the receipt
CONNECTED = b"connected"  # the bridge is back, so send again whatever has no receipt
STORED = b"stored "  # then a SEME: it is on disk, and its replies so far went before this


class Topics(NamedTuple):
    reports: str
    replies: str
    receipts: str


def topics_of(account: str) -> Topics:
    return Topics(*(f"rtrs/{account}/{name}" for name in Topics._fields))
