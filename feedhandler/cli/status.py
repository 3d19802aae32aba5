"""`rtrs-feed status` and `rtrs-feed accept-gap`."""

from collections.abc import Iterator
from datetime import date, datetime
from pathlib import Path
from typing import Any

import click
import msgspec

from feedhandler.cli.options import failures, store_argument
from feedhandler.cli.upgrade import open_writer
from feedhandler.recovery.events import State
from feedhandler.store.reader import StoreReader
from feedhandler.support.options import DATE, RealRange, date_option, format_option, number_option
from feedhandler.sync import day_status
from feedhandler.sync.day_status import DayStatus
from feedhandler.sync.freshness import Freshness
from feedhandler.transport import hours
from protocol.business_days import BusinessCalendar

MAX_RANGE_DAYS = 20 * 366
_HEARTBEAT_SECONDS = 60


@click.command()
@store_argument
@format_option(["text", "json"], "json is one object, whatever the exit status.")
@number_option(
    "--max-lag",
    RealRange(0),
    None,
    "Exit 1 if the store was last known to be current longer ago than this.",
    "SECONDS",
)
def status(path: Path, format_name: str, max_lag: float | None) -> None:
    """Say how far STORE has come, and what it lacks. It may be syncing meanwhile.

    Exits 1 if it lacks trades and that has not been accepted, or if the last sync failed or
    was killed. A quiet feed speaks once a minute, so give --max-lag more than that.

    \b
    Example:
      rtrs-feed status trades.db --max-lag 180
    """
    with failures(), StoreReader(path) as store:
        run = _last_run(store)
        with store.snapshot():
            report = _report(store, run)
    problem = _problem(report, max_lag)
    if format_name == "json":
        click.echo(msgspec.json.encode({"ok": not problem, "problem": problem, **report}))
    else:
        for name, value in _rows(report):
            click.echo(f"{name:<12}{''.join(c if c.isprintable() else '?' for c in value)}")
    if problem:
        raise click.ClickException(problem)


def _problem(report: dict[str, Any], max_lag: float | None) -> str | None:
    run, lag = report["sync"], report["lag_seconds"]
    if gaps := report["gaps"]:
        return f"Trades may be missing from {min(gaps)}: let sync fill them in, or use accept-gap."
    if run == day_status.RUNNING and report["last_state"].startswith(State.AWAITING_FILE):
        return "sync stores nothing until it has an answer for a replay file."
    if run.startswith(day_status.FAILED):
        return "The last sync did not end cleanly: start it again."
    if max_lag is None or (lag is not None and lag <= max_lag):
        return None
    cure = "see its last state, and run doctor" if run == day_status.RUNNING else "start sync"
    if lag is None:
        return f"No sync has yet found the store current, so its lag is unknown: {cure}."
    if report["last_state"].startswith(State.LIVE) and lag <= _HEARTBEAT_SECONDS:
        cure = "a quiet feed speaks only once a minute, so raise --max-lag above that"
    return f"The lag is {lag:,.1f} s, which is over {max_lag:g} s: {cure}."


def _last_run(store: StoreReader) -> str:
    """A sync that is killed cannot say so, but its lock dies with it."""
    if store.progress(day_status.RUN) == day_status.RUNNING:
        match store.has_writer():
            case None:
                return "unknown: this is a copy, or its .lock file cannot be read"
            # It is read again, as the sync may have just stopped.
            case False if store.progress(day_status.RUN) == day_status.RUNNING:
                return day_status.DIED
    return store.progress(day_status.RUN) or "not running"


def _report(store: StoreReader, run: str) -> dict[str, Any]:
    summary = DayStatus(store, BusinessCalendar())
    position, first = summary.resume_at(), summary.first_to_check()
    unsettled = list(summary.unsettled(first, position)) if first and position else []
    gaps = {gap.day: str(gap) for record in unsettled if (gap := summary.owed(record))}
    if stopped := store.progress(day_status.STOPPED_AT):
        day, _, description = stopped.partition(" ")
        if summary.owed(record := store.day(date.fromisoformat(day))):
            gaps[record.day] = description
    days, verified, pruned = store.days(), summary.verified, store.pruned()
    state = store.progress(day_status.STATE) or "never synced"
    if run != day_status.RUNNING and state.startswith(State.LIVE):
        state = state.replace(State.LIVE, "was connected", 1)
    freshness, now = Freshness.of(store), hours.client_now()
    silent, lag = freshness.silent_seconds(now), freshness.lag_seconds(now)
    return {
        "since": summary.since,
        "checkpoint": position,
        "sync": run,
        "last_state": state,
        "last_message_at": freshness.heard_at,
        "seconds_since_last_message": silent and round(silent, 3),
        "lag_seconds": lag and round(lag, 3),
        "trades": store.count_trades(),
        "pruned": pruned and {"before": pruned.before, "archive": pruned.archive},
        "days": len(days),
        "days_checked": len(verified),
        "to_check": [one.day for one in unsettled if one.lines and one.day not in gaps],
        "unchecked": {
            day: why
            for day in days
            if day not in verified and (why := store.progress(f"{day_status.NO_FILE}{day}"))
        },
        "accepted": [
            {"day": day, "missing": str(missing), "at": at, "note": note}
            for day, missing, at, note in store.accepted_gaps()
            if day not in verified
        ],
        "gaps": dict(sorted(gaps.items())),
    }


def _rows(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    position, lag = report["checkpoint"], report["lag_seconds"]
    silent = report["seconds_since_last_message"]
    yield "since", str(report["since"] or "not yet known")
    yield "checkpoint", f"{position}{' (closed)' * position.closed}" if position else "none"
    yield "sync", report["sync"]
    yield "last state", report["last_state"]
    yield "last heard", "unknown" if silent is None else f"{silent:,.0f} s ago"
    yield "lag", "unknown" if lag is None else f"{lag:,.0f} s"
    yield "trades", f"{report['trades']:,}"
    if pruned := report["pruned"]:
        yield "pruned", "trade dates before {before}, to the archive {archive}".format(**pruned)
    yield "days", "{days}, of which {days_checked} checked against a replay file".format(**report)
    yield from (("to check", str(day)) for day in report["to_check"])
    yield from (("unchecked", f"{day}: {why}") for day, why in report["unchecked"].items())
    for one in report["accepted"]:
        note = f" ({one['note']})" if one["note"] else ""
        yield "accepted", "{day}: {missing}, at {at}".format(**one) + note
    yield from (("gap", gap) for gap in report["gaps"].values())


@click.command("accept-gap")
@store_argument
@click.argument("first", metavar="DATE", type=DATE)
@date_option("--to", "last", help="Every business day up to this one.")
@click.option("--note", default="", help="Why, for the record.")
def accept_gap(path: Path, first: datetime, last: datetime | None, note: str) -> None:
    """Let sync go on without what STORE lacks of DATE, and record that. Stop sync first.

    The day's replay file is still asked for, and used if it is there.

    \b
    Example:
      rtrs-feed accept-gap trades.db 2026-03-02 --note "older than the look-back window"
    """
    ordinals = range(first.toordinal(), (last or first).toordinal() + 1)
    if not 0 < len(ordinals) <= MAX_RANGE_DAYS:
        raise click.UsageError("--to is a date from DATE to twenty years after it.")
    accepted = []
    with failures():
        StoreReader(path).close()  # a mistyped name must not make a new store
        with open_writer(path) as store, store.transaction():
            summary = DayStatus(store, BusinessCalendar())
            for record in (store.day(date.fromordinal(ordinal)) for ordinal in ordinals):
                if last and not summary.expects_file(record):
                    continue
                for missing in record.missing:
                    if missing.last != 0:
                        store.accept_gap(record.day, missing.first, missing.last, note)
                        accepted.append(f"Accepted: {record.day} may lack {missing}.")
    if not accepted:
        days = f"{first.date()} to {last.date()}" if last else first.date()
        raise click.ClickException(f"Nothing is missing from {days}: see rtrs-feed status.")
    click.echo("\n".join(accepted))
