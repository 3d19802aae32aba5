"""Whether a site is the active data centre, which can change while it runs."""

from collections.abc import Callable

import structlog

log = structlog.get_logger()


class SiteStatus:
    """A site that is not active refuses subscribers and dealers, so that they fail over."""

    def __init__(self) -> None:
        self.why_not: str | None = "the site is starting"
        self._watchers: list[Callable[[], None]] = []

    @property
    def active(self) -> bool:
        return self.why_not is None

    def watch(self, changed: Callable[[], None]) -> None:
        """Call back each time that `active` has changed."""
        self._watchers.append(changed)

    def activate(self) -> None:
        self._set(None)

    def deactivate(self, why: str) -> None:
        """`why` is shown by /readyz, to anyone."""
        self._set(why)

    def _set(self, why_not: str | None) -> None:
        was_active, self.why_not = self.active, why_not
        if self.active != was_active:
            if why_not is None:
                log.info("now active")
            else:
                log.warning("no longer active", why=why_not)
            for changed in self._watchers:
                changed()
