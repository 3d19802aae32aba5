"""`rtrs-feed status` and `rtrs-feed accept-gap`."""

from datetime import date, datetime
from pathlib import Path

import click

from feedhandler.cli.options import failures, store_argument
from feedhandler.recovery.events import State
from feedhandler.store.reader import StoreReader
from feedhandler.store.writer import FeedStore
from feedhandler.support.options import DATE, date_option
from feedhandler.sync import day_status
from feedhandler.sync.day_status import DayStatus
from protocol.business_days import BusinessCalendar

MAX_RANGE_DAYS = 20 * 366


@click.command()
@store_argument
def status(path: Path) -> None:
    """Say how far STORE has come, and what it lacks. It may be syncing meanwhile.

    Exits 1 if it lacks trades and that has not been accepted, or if the last sync failed or
    was killed.

    \b
    Example:
      rtrs-feed status trades.db
    """
    with failures(), StoreReader(path) as store:
        run = _last_run(store)
        with store.snapshot():
            rows, gaps = _describe(store, run)
    for name, value in rows:
        click.echo(f"{name:<12}{''.join(c if c.isprintable() else '?' for c in value)}")
    if gaps:
        raise click.ClickException(
            f"Trades may be missing from {min(gaps)}: let sync fill them in, or use accept-gap."
        )
    if run == day_status.RUNNING and dict(rows)["last state"].startswith(State.AWAITING_FILE):
        raise click.ClickException("sync stores nothing until it has an answer for a replay file.")
    if run.startswith(day_status.FAILED):
        raise click.ClickException("The last sync did not end cleanly: start it again.")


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


def _describe(store: StoreReader, run: str) -> tuple[list[tuple[str, str]], dict[date, str]]:
    """Return the rows to print, and the description of each day's gap."""
    summary = DayStatus(store, BusinessCalendar())
    position, first = summary.resume_at(), summary.first_to_check()
    unsettled = list(summary.unsettled(first, position)) if first and position else []
    gaps = {gap.day: str(gap) for record in unsettled if (gap := summary.owed(record))}
    if stopped := store.progress(day_status.STOPPED_AT):
        day, _, description = stopped.partition(" ")
        if summary.owed(record := store.day(date.fromisoformat(day))):
            gaps[record.day] = description
    days, verified = store.days(), summary.verified
    state = store.progress(day_status.STATE) or "never synced"
    if run != day_status.RUNNING and state.startswith(State.LIVE):
        state = state.replace(State.LIVE, "was connected", 1)
    rows = [
        ("since", str(summary.since or "not yet known")),
        ("checkpoint", f"{position}{' (closed)' * position.closed}" if position else "none"),
        ("sync", run),
        ("last state", state),
        ("trades", f"{store.count_trades():,}"),
        ("days", f"{len(days)}, of which {len(verified)} checked against a replay file"),
    ]
    rows += [
        ("to check", str(record.day))
        for record in unsettled
        if record.lines and record.day not in gaps
    ]
    rows += [
        ("unchecked", f"{day}: {why}")
        for day in days
        if day not in verified and (why := store.progress(f"{day_status.NO_FILE}{day}"))
    ]
    rows += [
        ("accepted", f"{day}: {missing}, at {at}{f' ({note})' if note else ''}")
        for day, missing, at, note in store.accepted_gaps()
        if day not in verified
    ]
    rows += [("gap", gaps[day]) for day in sorted(gaps)]
    return rows, gaps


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
        with FeedStore(path) as store, store.transaction():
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
