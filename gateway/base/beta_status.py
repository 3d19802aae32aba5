"""What a beta site tells anyone who asks its web port."""

from msgspec import Struct

PATH = "/beta"


class BetaStatus(Struct, frozen=True):
    real_time: int  # its machine's, as an instant
    now: int  # its own, which may be simulated
    speed: float
    ports: dict[str, int]
    why_not_ready: str | None
    is_open: bool
    last_sequence: int
