"""What in the status needs an operator. The thresholds are ours, and match the shipped alerts."""

from collections.abc import Container, Iterator
from datetime import timedelta

from msgspec.structs import replace

from gateway.ops.status import clients, forwarding
from gateway.ops.status.report import StatusReport
from gateway.site.settings import Settings

_CERTIFICATE_NOTICE = timedelta(days=30)
_PASSWORD_NOTICE = timedelta(days=14)
_FULL_BYTES = 256 * 2**20
_LOW_SHARE = 0.1
_STUCK_SECONDS = 10


def with_findings(report: StatusReport, settings: Settings) -> StatusReport:
    return replace(
        report,
        problems=[*report.problems, *_problems(report, settings)],
        warnings=list(_warnings(report, settings)),
    )


def _problems(site: StatusReport, settings: Settings) -> Iterator[str]:
    if site.role == "stopped":
        yield "No gateway answers: it is stopped, or still starting."
    elif site.fault:
        yield f"The site cannot work, because {site.fault}: see its log."
    elif site.cluster and not site.cluster.in_touch:
        yield "The site is out of touch with its cluster's journal: see its log."
    elif site.role == "inactive" and settings.site.active:
        yield f"Clients are turned away, because {site.why_not_ready}: see its log."
    if site.forward:
        yield from forwarding.problems(site.forward, site.site)
    if site.role == "active" and site.bridge_connected is False:
        yield "The broker bridge is not carrying every account: see the log, and the broker."
    if site.busy_seconds > _STUCK_SECONDS:
        yield f"One batch has taken {site.busy_seconds:.0f} s so far: check the disk."
    if site.disk is None or site.reports_pended is None:
        yield "The store's disk does not answer: check it."
    elif site.disk.free_bytes < _FULL_BYTES:
        yield "The store's disk is full, or all but: make room."
    for certificate in site.certificates:
        if certificate.expires_at <= site.taken_at:
            yield f"The {certificate.purpose} certificate has expired: renew it."
        elif certificate.valid_from > site.taken_at:
            yield f"The {certificate.purpose} certificate is not valid yet: check the host's clock."
    for account, depth in site.replies_waiting.items():
        if depth >= settings.limits.replies_waiting:
            yield f"The reply queue of {account} is full, so its reports wait: have it consume."


def settings_warnings(settings: Settings, ports: Container[str]) -> Iterator[str]:
    """A site logs these as it starts, too."""
    if "queue" in ports and "feed" in ports and not settings.rttm.unilateral_submitters:
        yield (
            "Any participant may send QSR trades and takedowns, which are published without the "
            "contra party's report: list those who may in rttm.unilateral_submitters."
        )


def _warnings(site: StatusReport, settings: Settings) -> Iterator[str]:
    yield from settings_warnings(settings, site.ports)
    if site.forward:
        yield from forwarding.warnings(site.forward)
    if site.mail and site.mail.failures:
        (dealer, error), *others = sorted(site.mail.failures.items())
        more = f" (and {len(others):,} more, in the log)" if others else ""
        yield f"Mail to {dealer}{more} waits. Its last try failed with: {error.rstrip('.')}."
    if site.cluster and site.role == "active" and not site.cluster.standbys:
        yield "No standby could take over: start one."
    if site.reload_failure:
        yield f"The last reload was refused. {site.reload_failure}"
    for one in site.certificates:
        if timedelta(0) < one.expires_at - site.taken_at < _CERTIFICATE_NOTICE:
            yield f"The {one.purpose} certificate expires on {one.expires_at:%Y-%m-%d}: renew it."
    if site.disk and _FULL_BYTES <= site.disk.free_bytes < site.disk.size_bytes * _LOW_SHARE:
        yield "Less than a tenth of the store's disk is free: make room."
    due = [one.user for one in site.passwords if one.expires_at - site.taken_at < _PASSWORD_NOTICE]
    if due:
        yield f"Passwords have expired, or will within 14 days: {', '.join(due)}. See `user list`."
    yield from clients.warnings(site, settings.limits)
    for account, depth in site.replies_waiting.items():
        if settings.limits.replies_waiting / 2 < depth < settings.limits.replies_waiting:
            yield f"The reply queue of {account} is over half full: have it consume."
