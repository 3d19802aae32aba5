"""The subscribers and reply queues that are not being read: whose, since when, and what to do."""

from collections.abc import Iterator
from datetime import timedelta

from gateway.ops.status.report import CutOffState, StatusReport, SubscriberState, UnreadState
from gateway.site.settings import Limits

STALLED_SECONDS = 10
UNREAD_SECONDS = 300
_LAG_LINES = 1000
_NAMED = 3  # of each kind: the JSON has them all


def age(seconds: float) -> str:
    return str(timedelta(seconds=int(seconds)))


def warnings(site: StatusReport, limits: Limits) -> Iterator[str]:
    stalled = [one for one in site.subscribers if one.stalled_seconds >= STALLED_SECONDS]
    yield from _some([_stalled(one, limits) for one in stalled], "subscribers are stalled")
    yield from _some([*map(_cut_off, site.subscribers_cut_off)], "subscribers were cut off")
    behind = [one for one in site.subscribers if one.lag_lines > _LAG_LINES]
    if any(one.stalled_seconds < STALLED_SECONDS for one in behind):
        named = ", ".join(f"{one.user} at {one.address}" for one in behind[:_NAMED])
        yield (
            f"Subscribers more than {_LAG_LINES:,} lines behind: {len(behind):,} ({named}"
            f"{', ...' if behind[_NAMED:] else ''}). Tell their owners. They delay nobody else."
        )
    unread = [one for one in site.replies_unread if one.seconds >= UNREAD_SECONDS]
    sentences = [_unread(one, site.replies_waiting[one.account]) for one in unread]
    yield from _some(sentences, "reply queues are not being read")


def _some(sentences: list[str], what: str) -> Iterator[str]:
    yield from sentences[:_NAMED]
    if len(sentences) > _NAMED:
        yield f"In all, {len(sentences):,} {what}: `rtrs-gateway status --json` lists them."


def _stalled(one: SubscriberState, limits: Limits) -> str:
    return (
        f"The subscriber {one.user} at {one.address} is stalled: it has read nothing for "
        f"{age(one.stalled_seconds)}, and is {one.lag_lines:,} lines behind. Have its owner check "
        f"its program and network. It is cut off after {age(limits.stalled_seconds)}."
    )


def _cut_off(one: CutOffState) -> str:
    return (
        f"The subscriber {one.user} at {one.address} stalled, was cut off {age(one.seconds_ago)} "
        "ago, and has not come back. Have its owner restart it, and recover what it has missed."
    )


def _unread(one: UnreadState, depth: int) -> str:
    cure = (
        "Its client is subscribed and acknowledges nothing: have the firm restart it."
        if one.subscribed
        else "No client is subscribed: have the firm start its own, or run `rtrs-dealer replies`."
    )
    return (
        f"Nobody has read the reply queue of {one.account} for {age(one.seconds)}, so it may not "
        f"know of refused reports. Replies waiting: {depth:,}. {cure}"
    )
