"""The error that ends a stream at a gap."""

from feedhandler.recovery.events import Gap
from feedhandler.support.errors import FeedHandlerError


class GapError(FeedHandlerError):
    """For the data's owner: messages are missing. Everything before them has been delivered."""

    def __init__(self, gap: Gap) -> None:
        super().__init__(gap)
        self.gap = gap

    def __str__(self) -> str:
        return (
            f"There is a gap that cannot be filled: {self.gap}; "
            "take it from an archive, or accept gaps to go on without it."
        )
