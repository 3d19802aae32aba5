"""Asks a running site about itself, and refuses one that must not be loaded."""

from datetime import datetime, timedelta

from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.lab.load.plan import Plan
from gateway.server.admin import Describe, Description
from gateway.server.commands import running_gateway
from gateway.site.folder import Site
from protocol.business_days import CLOSE_TIME

_TIMEOUT_SECONDS = 30
_FASTEST_CLOCK = 10  # any faster, and a few seconds in a queue would make a report late
_CLOSING_MARGIN = timedelta(minutes=1)


def describe_site(site: Site, patience_seconds: float = _TIMEOUT_SECONDS) -> Description:
    cure = f"start it with `rtrs-gateway serve {site.folder} --set site.beta=true`"
    with running_gateway(site, patience_seconds, cure) as gateway:
        description = gateway.answer_to(Describe()).description
    assert description is not None
    return description


def check_site(site: Site, found: Description, plan: Plan) -> None:
    name, settings, now = site.folder, found.settings, wall_time(found.now)
    if "feed" not in found.ports:
        raise GatewayError(f"{name} forwards its reports, so it is sent no load: use a gateway.")
    if plan.dealers and "queue" not in found.ports:
        raise GatewayError(
            f"{name} is a relay, which takes no reports: give --dealers 0, or name its gateway "
            "with --site and the relay with --host, --port and --user."
        )
    if not settings.site.beta:
        raise GatewayError(
            f"{name} is not marked as a test platform, so it is sent no load: if it is one, serve "
            "it with --set site.beta=true."
        )
    if found.why_not_ready:
        cure = "see its log" if settings.site.active else "serve it with --set site.active=true"
        raise GatewayError(f"{name} is not ready, because {found.why_not_ready}: {cure}.")
    if plan.dealers and found.speed > _FASTEST_CLOCK:
        raise GatewayError(
            f"The clock of {name} runs {found.speed:g} times as fast as the real one, so reports "
            f"would be late by chance: serve it with a --speed of at most {_FASTEST_CLOCK}."
        )
    ends = now + timedelta(seconds=plan.seconds * found.speed) + _CLOSING_MARGIN
    if not found.is_open or ends >= datetime.combine(now, CLOSE_TIME):
        calendar = settings.policy().calendar
        day = calendar.on_or_after(now.date() + timedelta(days=found.is_open or now.hour >= 6))
        state = "would close during the run" if found.is_open else "is closed"
        raise GatewayError(
            f"{name} {state}, since its time is {now:%a %F %H:%M}: wait for the Open, or move a "
            f"simulated clock with `rtrs-gateway clock {name} --to {day}T09:30:00`."
        )
    interval = settings.web.request_interval_seconds
    if plan.pollers and plan.dealers and interval and not (plan.relays or plan.own_relay):
        most = settings.feed.batch_size / interval
        if plan.rate is None or plan.rate > most:
            raise GatewayError(
                f"A poller of {name} can take only {most:g} lines a second: lower --rate, or "
                "serve it with --set web.request_interval_seconds=0."
            )
