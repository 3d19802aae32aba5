"""`audit`."""

import io
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO, Any

import click
import msgspec

from feedhandler.support.console import interruptible
from feedhandler.support.options import format_option, number_option
from feedhandler.support.output import destination
from feedhandler.support.spreadsheet import csv_text
from gateway.base.instants import SECOND, instant_of, wall_time
from gateway.cli.options import parse_time, site_argument
from gateway.core.records import Outcome
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.audit import AuditEntry, Search, read_trail
from protocol.business_days import EASTERN

_COLUMNS = (
    *("number", "received", "account", "outcome", "record", "reference"),
    *("dealer", "xref", "cusip", "control_number", "codes"),
)
_ROW = "{:>8}  {:<19}  {:<7}  {:<11}  {:<8}  {:<6}  {:<16}  {:<9}  {:<16}  {}"
_HEADER = _ROW.format(
    *("NUMBER", "RECEIVED", "ACCOUNT", "OUTCOME", "RECORD", "DEALER"),
    *("X-REF", "CUSIP", "CONTROL NUMBER", "CODES"),
)


def _printable(payload: bytes) -> str:
    """A payload may be anything at all, and must not steer the terminal that shows it."""
    lines = payload.replace(b"\r\n", b"\n").split(b"\n")
    return "\n".join(line.decode("latin-1").encode("unicode_escape").decode() for line in lines)


def _values(entry: AuditEntry) -> dict[str, object]:
    journal = entry.journal
    seconds, microseconds = divmod(journal.received_at, SECOND)
    received = datetime.fromtimestamp(seconds, EASTERN).replace(microsecond=microseconds)
    values = (
        *(journal.id, received.isoformat(timespec="microseconds"), journal.account),
        *(journal.outcome.value, entry.record, entry.reference, entry.dealer, entry.xref),
        *(entry.cusip, entry.control_number and str(entry.control_number), entry.codes),
    )
    return dict(zip(_COLUMNS, values, strict=True))


def _row(entry: AuditEntry) -> str:
    journal = entry.journal
    cells = (entry.record, entry.dealer, entry.xref, entry.cusip, entry.control_number)
    return _ROW.format(
        *(journal.id, str(wall_time(journal.received_at)), journal.account, journal.outcome.value),
        *(_printable(str(cell or "").encode()).replace("\n", " ") for cell in cells),
        " ".join(entry.codes),
    ).rstrip()


def _write_table(entries: Iterable[AuditEntry], output: IO[str]) -> None:
    output.write(f"{_HEADER}\n")
    output.writelines(f"{_row(entry)}\n" for entry in entries)


def _write_messages(entries: Iterable[AuditEntry], output: IO[str]) -> None:
    for entry in entries:
        output.write(f"{_HEADER}\n{_row(entry)}\n\n{_printable(entry.journal.payload)}\n\n")
        output.writelines(f"Answered:\n{_printable(reply)}\n\n" for reply in entry.replies)


def _write_csv(entries: Iterable[AuditEntry], output: IO[str]) -> None:
    output.write(csv_text([_COLUMNS]))
    for entry in entries:
        values = _values(entry) | {"codes": " ".join(entry.codes)}
        output.write(csv_text([values.values()]))


def _write_json(entries: Iterable[AuditEntry], output: IO[str]) -> None:
    for entry in entries:
        messages = {
            "message": entry.journal.payload.decode("latin-1"),
            "replies": [reply.decode("latin-1") for reply in entry.replies],
        }
        output.write(msgspec.json.encode(_values(entry) | messages).decode() + "\n")


_WRITERS: dict[str, Callable[[Iterable[AuditEntry], IO[str]], None]] = {
    "table": _write_table,
    "messages": _write_messages,
    "csv": _write_csv,
    "json": _write_json,
}


def _start(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    moment = parse_time(context, parameter, text)
    return instant_of(moment.date(), moment.time()) if moment else None


def _end(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    """A date stands for all of its day, and a time for all of its second."""
    if text is None or (instant := _start(context, parameter, text)) is None:
        return None
    try:
        return instant_of(date.fromisoformat(text) + timedelta(days=1), time())
    except ValueError:
        return instant - instant % SECOND + SECOND


@click.command()
@site_argument
@click.option("--from", "since", metavar="TIME", callback=_start, help="An Eastern date or time.")
@click.option("--to", "before", metavar="TIME", callback=_end, help="The last one to include.")
@click.option("--account", metavar="NAME", help="Only what this account sent.")
@click.option("--dealer", metavar="SYMBOL", type=str.upper, help="Only this effecting dealer's.")
@click.option("--cusip", metavar="C", type=str.upper, help="Only this security's.")
@click.option("--xref", metavar="X", help="Only those for this X-REF.")
@number_option(
    "--control-number",
    click.IntRange(1, 10**16 - 1),
    None,
    "Only this trade's, from both its sides.",
)
@click.option("--outcome", type=click.Choice([one.value for one in Outcome]))
@format_option(list(_WRITERS), "`messages` and `json` have each message and its replies in full.")
@click.option(
    "--output",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    metavar="FILE",
    help="It appears whole, or not at all.  [default: standard output]",
)
def audit(
    site: Site, outcome: str | None, format_name: str, output: Path | None, **wanted: Any
) -> None:
    """List every message received, with its time and what came of it.

    It reads the store, whether or not the gateway is running.

    \b
    Example:
      rtrs-gateway audit site --from 2026-03-02 --dealer ABCD --format messages
    """
    search = Search(outcome=Outcome(outcome) if outcome else None, **wanted)
    if search.since is not None and search.before is not None and search.before <= search.since:
        raise click.UsageError("--to is before --from: swap them.")
    if output and output.resolve().is_relative_to(site.data.resolve()):
        raise click.UsageError("--output is among the site's own data: name another file.")
    with (
        interruptible(),
        closing(database.open_for_reading(site.store_file)) as connection,
        destination(output) as file,
    ):
        text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
        try:
            _WRITERS[format_name](read_trail(connection, search), text)
        finally:
            text.detach()
