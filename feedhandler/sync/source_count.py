"""Counts the source's messages while the stream waits for a replay file.

The socket is not read then, so the lag would stand still however many trades went by.
"""

from datetime import date

from feedhandler.recovery.day_tracker import decoded
from feedhandler.recovery.events import Lag, Position, lag_behind
from feedhandler.transport.web_client import WebClient
from protocol.feed import Trade


class SourceCount:
    """Each request begins at the last trade seen, so that a new day shows."""

    def __init__(self, web: WebClient) -> None:
        self._web = web
        self._day: date | None = None
        self._last = 0
        self._begin = 1

    async def advance(self) -> bool:
        """Ask for one page, and return whether there is more. Raises `WebError`."""
        page = await self._web.get_next(self._begin)
        items = decoded(page)
        trades = [item.message for item in items if isinstance(item.message, Trade)]
        if not trades:
            self._begin = 1
            return False
        self._day, self._last = trades[-1].publish_date, trades[-1].sequence
        self._begin = self._last + page.more
        return page.more

    def lag_of(self, position: Position | None) -> Lag:
        return lag_behind(position, self._day, self._last) if position else Lag(0, 0)
