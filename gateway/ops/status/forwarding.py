"""A forwarding site's part of the status: its findings, its rows on the screen and its gauges."""

from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from gateway.ops.status.clients import age
from gateway.ops.status.report import ForwardState, SpoolState

# Each is a field of an account's state.
_GAUGES = {
    "connected": "1 while the account has a link to upstream",
    "stuck": "1 while its reports wait with no link, or for too long",
    "waiting": "Reports that upstream does not have",
    "oldest_seconds": "The age of the oldest of those, or 0",
    "overdue": "Those of them that are past their deadline",
    "unanswered": "Reports that upstream has and has not answered",
    "unanswered_too_long": "Those that it has had for too long",
    "in_doubt": "Reports that may have left, and are not sent again",
    "withheld": "CTCI messages whose day ended while they waited",
}


def why_not_ready(state: ForwardState) -> str | None:
    """Anyone may read this, so it names no account."""
    if any(one.write_fault for one in state.accounts):
        return "a spool cannot be written"
    if stuck := [one.oldest_seconds for one in state.accounts if one.stuck]:
        return f"reports are not reaching upstream, and the oldest has waited {age(max(stuck))}"
    return "upstream's replies are not being read" if state.reply_fault else None


def problems(state: ForwardState, site: str) -> Iterator[str]:
    for one in state.accounts:
        look = f"`rtrs-dealer status --spool {site}/data/spools/{one.account}` lists them"
        if one.write_fault:
            yield f"The reports of {one.account} are refused. {one.write_fault}"
        if one.stuck:
            overdue = f", {one.overdue:,} past their deadline" if one.overdue else ""
            waiting = f"{one.waiting:,} waiting{overdue}, the oldest for {age(one.oldest_seconds)}"
            held = "They may be waiting for the reply to an earlier report of one trade. "
            cause = one.fault or f"{held if one.unanswered else ''}{look}."
            yield f"The reports of {one.account} are not reaching upstream: {waiting}. {cause}"
        settle = f"{look}: ask upstream what became of each, and tell `rtrs-dealer settle`."
        if one.unanswered_too_long and state.through_broker:
            yield f"{_unanswered(one)} {settle}"
        if one.in_doubt:
            yield f"Reports of {one.account} that are in doubt: {one.in_doubt:,}. {settle}"
        if one.withheld:
            yield (
                f"Messages of {one.account} that were not sent, because their day ended while they "
                f"waited: {one.withheld:,}. {look}: report each trade as-of under its reference, "
                "or report it another way and tell `rtrs-dealer settle --arrived`."
            )
    if state.reply_fault:
        yield state.reply_fault
    if state.unrouted:
        yield (
            f"Replies that fit no account: {state.unrouted:,}. Pass on the files in "
            f"{site}/data/unrouted, and then move them away."
        )


def warnings(state: ForwardState) -> Iterator[str]:
    for one in state.accounts:
        if one.fault and not one.stuck:
            yield f"{one.account} can neither send nor hear from upstream. {one.fault}"
        if one.unanswered_too_long and not state.through_broker:
            yield f"{_unanswered(one)} It may be closed."


def _unanswered(one: SpoolState) -> str:
    count = one.unanswered_too_long
    return f"Reports of {one.account} that upstream has left unanswered for too long: {count:,}."


def rows(state: ForwardState) -> Iterator[tuple[str, str]]:
    if state.upstream:
        yield "Upstream", state.upstream
    for number, one in enumerate(state.accounts):
        oldest = f" (the oldest for {age(one.oldest_seconds)})" if one.waiting else ""
        counts = f"{one.waiting:,} waiting{oldest}, {one.unanswered:,} unanswered"
        link = "connected" if one.connected else "not connected"
        yield "" if number else "Accounts", f"{one.account}: {link}, {counts}"
    if state.advised or state.unchecked:
        unchecked = f"; {state.unchecked:,} went unchecked" if state.unchecked else ""
        yield "Advice", f"the local check faulted {state.advised:,} since the start{unchecked}"
        yield from (("", line) for line in state.advice)


def gauges(state: ForwardState) -> Iterator[Metric]:
    for name, meaning in _GAUGES.items():
        family = GaugeMetricFamily(f"rtrs_forward_{name}", meaning, labels=["account"])
        for one in state.accounts:
            family.add_metric([one.account], getattr(one, name))
        yield family
    for name, meaning, value in (
        ("replies_unread", "1 while the broker's reply queue is not read", bool(state.reply_fault)),
        ("through_broker", "1 if upstream is an AMQP broker", state.through_broker),
        ("unrouted_replies", "Replies that fit no account", state.unrouted),
    ):
        yield GaugeMetricFamily(f"rtrs_forward_{name}", meaning, value)
    for name, meaning, value in (
        ("advised", "Reports in which the local check found a fault", state.advised),
        ("unchecked", "Reports that the local check had no time for", state.unchecked),
    ):
        yield CounterMetricFamily(f"rtrs_forward_{name}", meaning, value)
