"""The options of `load` for what lies downstream of the site: relays, and the user's client."""

from dataclasses import dataclass, replace
from typing import Any

import click
from click import IntRange, UsageError

from feedhandler.support.options import RealRange, number_option, together
from gateway.cli.load_flags import require_with
from gateway.cli.options import wrong_call
from gateway.lab.client_process import Client
from gateway.lab.load.client_reader import PLACEHOLDERS
from gateway.lab.load.downstream import ClientCommand
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import MOST_RELAYS

downstream_options = together(
    number_option(
        "--relays", IntRange(0, MOST_RELAYS), 0, "Put a chain of N relays before the subscribers."
    ),
    click.option(
        "--client",
        metavar="COMMAND",
        help="Run your own client, as `drill` does, and judge the lines on its standard output.",
    ),
    number_option(
        "--max-lag",
        RealRange(0, 86_400, min_open=True),
        5,
        "Fail if the client writes any line this long after it was due.",
        "SECONDS",
    ),
    number_option(
        "--wait",
        RealRange(0, 3600),
        10,
        "Start the load after this long, if the client has not been seen to log in.",
        "SECONDS",
    ),
)


@dataclass(frozen=True, slots=True)
class DownstreamOptions:
    relays: int
    client: str | None
    max_lag: float
    wait: float

    @classmethod
    def take(cls, options: dict[str, Any]) -> "DownstreamOptions":
        taken = cls(**{name: options.pop(name) for name in cls.__dataclass_fields__})
        require_with("max_lag", "client")
        require_with("wait", "client")
        if taken.client is not None:
            with wrong_call():
                Client(taken.client, dict.fromkeys(PLACEHOLDERS, ""), None)
        return taken

    @property
    def command(self) -> ClientCommand | None:
        return None if self.client is None else ClientCommand(self.client, self.wait)

    def planned(self, plan: Plan, given: list[str]) -> Plan:
        """`given` names the connection options that were."""
        if not plan.publishes and (self.client or self.relays):
            raise UsageError(
                f"{'--client' if self.client else '--relays'} is timed from when each line was "
                "due, which a run that only subscribes cannot know: give --feed-only, or dealers "
                "on a temporary site or a --site."
            )
        if self.relays and plan.own_relay:
            raise UsageError("--relays starts relays, and --user names one of yours: drop one.")
        if self.relays and "resolver" in given:
            raise UsageError("The relays of --relays use the system's resolver: drop --nameserver.")
        if plan.own_relay and not plan.dealers:
            raise UsageError("With no dealers there is nothing to time: drop --site or --dealers.")
        max_lag_seconds = self.max_lag if self.client else None
        return replace(plan, relays=self.relays, max_lag_seconds=max_lag_seconds)
