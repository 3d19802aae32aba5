"""An account's MQTT topics, for the queue endpoint, the broker bridge and the dealer alike."""

from typing import NamedTuple

# The lines of a message on the receipts topic.
DIRECT = b"direct"  # this is the gateway's own endpoint, where PUBACK is the receipt
CONNECTED = b"connected"  # the bridge is back, so send again whatever has no receipt
# Then a SEME, or a CTCI trailer's four digits: it is on disk, and its replies so far went first.
STORED = b"stored "


class Topics(NamedTuple):
    reports: str
    replies: str
    receipts: str


def topics_of(account: str, *, trace: bool = False) -> Topics:
    return Topics(*(f"{'trace' if trace else 'rtrs'}/{account}/{name}" for name in Topics._fields))
