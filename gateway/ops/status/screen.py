"""A status report as one screen of text."""

from collections.abc import Iterator
from datetime import timedelta

from rich.filesize import decimal

from gateway.ops.status import forwarding
from gateway.ops.status.report import StatusReport

_LISTED = 5  # of subscribers and of queues: the JSON has them all


def screen(site: StatusReport) -> str:
    return "\n".join(f"{heading:<13}{text}" for heading, text in _rows(site))


def _rows(site: StatusReport) -> Iterator[tuple[str, str]]:
    running = site.started_at is not None
    yield "Site", f"{site.site} ({site.mode}, rtrs-gateway {site.version})"
    yield "Role", f"{site.role}: {site.why_not_ready or 'ready'}"
    if site.started_at:
        yield "Up for", str(timedelta(seconds=(site.taken_at - site.started_at) // timedelta(0, 1)))
    if site.time:
        when = "" if running else ", as last stored"
        yield "Clock", f"{site.time:%Y-%m-%d %H:%M:%S} Eastern ({site.clock}{when})"
    if day := site.day:
        state = f"{day.business_date or 'undated'}, {'closed' if day.closed else 'open'}"
        yield "Day", f"{state}, last sequence {day.last_sequence:,}"
    elif not site.forward:
        yield "Day", "none has opened"
    yield "Ports", f"{', '.join(f'{name} {n}' for name, n in site.ports.items())} on {site.host}"
    if site.allow:
        more = f", and {len(site.allow) - _LISTED} more" if len(site.allow) > _LISTED else ""
        yield "Allowed", ", ".join(site.allow[:_LISTED]) + more
    if cluster := site.cluster:
        touch = f"{cluster.lag_records:,} records behind" if cluster.in_touch else "out of touch"
        yield "Cluster", f"this is {cluster.name}, {touch}"
        standbys = ", ".join(cluster.standbys) or "none"
        yield "", f"active: {cluster.active_site or 'none'}; other standbys: {standbys}"
    if relay := site.relay:
        yield "Upstream", f"{relay.upstream}, {'halted' if relay.halted else relay.state}"
        lag = f"{relay.lag_messages:,} messages and {relay.lag_days:,} days behind"
        yield "", lag + (f", for {relay.behind_seconds:,.0f} s" if relay.behind_seconds else "")
    if site.bridge_connected is not None:
        yield "Bridge", "connected" if site.bridge_connected else "not connected"
    if site.mail:
        yield "Mail", f"{site.mail.waiting:,} waiting"
    if site.forward:
        yield from forwarding.rows(site.forward)
    elif running:
        yield "Subscribers", f"{len(site.subscribers):,}"
        yield from _some(
            [f"{one.user} at {one.address}, lag {one.lag_lines:,}" for one in site.subscribers]
        )
    if "queue" in site.ports and not site.forward:
        pended = "unknown" if site.reports_pended is None else f"{site.reports_pended:,}"
        live = f", {site.reports_waiting:,} waiting; connections: {site.queue_connections:,}"
        yield "Reports", f"{pended} pended{live if running else ''}"
    if "queue" in site.ports:
        yield "Replies", f"{sum(site.replies_waiting.values()):,} waiting"
        yield from _some([f"{depth:,} for {name}" for name, depth in site.replies_waiting.items()])
    for number, one in enumerate(site.certificates):
        names = f": {', '.join(one.names)}" if one.names else ""
        end, now = one.expires_at, site.taken_at
        until = f"until {end:%Y-%m-%d} ({f'{(end - now).days:,} days' if end > now else 'expired'})"
        yield "" if number else "Certificates", f"{one.purpose} {until}{names}"
    if disk := site.disk:
        free = f"{decimal(disk.free_bytes)} free of {decimal(disk.size_bytes)}"
        yield "Store", f"{decimal(disk.store_bytes)}; {free}"
        yield (
            "Last backup",
            f"{disk.backed_up_at:%Y-%m-%d %H:%M} UTC" if disk.backed_up_at else "none",
        )
    yield from (("PROBLEM", sentence) for sentence in site.problems)
    yield from (("Warning", sentence) for sentence in site.warnings)


def _some(lines: list[str]) -> Iterator[tuple[str, str]]:
    yield from (("", line) for line in lines[:_LISTED])
    if len(lines) > _LISTED:
        yield "", f"and {len(lines) - _LISTED:,} more"
