"""`trace`: the day's prices, and retransmission."""

import sys
from contextlib import closing
from datetime import date, datetime
from itertools import islice

import click

from feedhandler.support.errors import restated
from feedhandler.support.options import date_option
from feedhandler.support.spreadsheet import csv_text
from gateway.base.errors import GatewayError
from gateway.base.instants import SECOND, instant_of, wall_time
from gateway.cli.options import site_argument
from gateway.core.inputs import Refused, Retransmit
from gateway.core.state import Counter
from gateway.core.trace.replies import MOST_RETRANSMITTED, check_address
from gateway.server.commands import commands_for
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.journal import ids_between
from gateway.store.state import StoredState
from gateway.store.trace_queries import Sent, day_prices, sent_to

_COLUMNS = ("cusip", "symbol", "last", "time", "high", "low", "trades", "disseminated")
_ROW = "{:<9}  {:<14}  {:>11}  {:<8}  {:>11}  {:>11}  {:>6}  {}"
_TYPES = ("BCEN", "BCAL", "BCAN", "BCNW", "REJ")
_TIME = click.DateTime(["%H:%M:%S", "%H:%M"])

_date_option = date_option(
    "--date", "day", help="Such as 2026-03-02.  [default: the site's present day]"
)


def _chosen_day(state: StoredState, day: datetime | None) -> date:
    if day is None and not state.counter(Counter.TIME):
        raise GatewayError(
            "This site has never served, so it has no trades: start it with `serve`."
        )
    return (day or wall_time(state.counter(Counter.TIME))).date()


@click.group()
def trace() -> None:
    """Corporate bonds, whether or not the gateway is running.

    \b
    Example:
      rtrs-gateway trace prices site
    """


@trace.command()
@site_argument
@_date_option
@click.option("--bond", metavar="NAME", help="Only this CUSIP or symbol.")
@click.option("--format", "form", type=click.Choice(["table", "csv"]), default="table")
def prices(site: Site, day: datetime | None, bond: str | None, form: str) -> None:
    """Show each bond's last sale, high and low for a day.

    \b
    Example:
      rtrs-gateway trace prices site --bond ACME.GA
    """
    rows = []
    with closing(database.open_for_reading(site.store_file)) as connection:
        state = StoredState(connection)
        chosen = _chosen_day(state, day)
        for one in day_prices(connection, chosen):
            security = state.security(one.cusip)
            symbol = (security and security.symbol) or ""
            if bond is None or bond.upper() in (one.cusip, symbol):
                shown = "Y" if security and security.disseminated else "N"
                figures = (one.last, one.last_at.time(), one.high, one.low, one.trades)
                rows.append([one.cusip, symbol, *map(str, figures), shown])
    if form == "csv":
        sys.stdout.write(csv_text([_COLUMNS, *rows]))
    elif rows:
        for row in ([name.upper() for name in _COLUMNS], *rows):
            click.echo(_ROW.format(*row))
    else:
        click.echo(f"There is no sale {f'of {bond} ' if bond else ''}on {chosen}.")


@trace.command()
@site_argument
@click.argument("mpid")
@_date_option
@click.option("--from", "since", metavar="TIME", type=_TIME, default="00:00", help="Such as 09:30.")
@click.option(
    "--to", "until", metavar="TIME", type=_TIME, default="23:59:59", help="The last second."
)
@click.option(
    "--type",
    "types",
    type=click.Choice(_TYPES, case_sensitive=False),
    multiple=True,
    help="Only this type of message. May be repeated.",
)
@click.option("--trades", type=click.Choice(["t-day", "as-of"]), help="Only about such trades.")
@click.option("--duplicates", is_flag=True, help="Also those that are still in the firm's queue.")
@click.option("--address", metavar="MPID", help="Send them to its clearing firm or bureau instead.")
def retransmit(
    site: Site,
    mpid: str,
    day: datetime | None,
    since: datetime,
    until: datetime,
    types: tuple[str, ...],
    trades: str | None,
    duplicates: bool,
    address: str | None,
) -> None:
    """Queue a firm's messages again, unchanged and in their first order.

    \b
    Example:
      rtrs-gateway trace retransmit site ABCD --from 09:30 --to 10:15 --type BCEN
    """
    if until < since:
        raise click.UsageError("--to is before --from: swap them.")
    mpid, address = mpid.upper(), (address or mpid).upper()
    count = waiting = 0

    def is_wanted(sent: Sent) -> bool:
        nonlocal waiting
        text = sent.trade.text if sent.trade else None
        kind = sent.payload.split(b"\r\n", 2)[1].decode() if text else "REJ"
        if types and kind not in types:
            return False
        if trades and not (text and bool(text.as_of) == (trades == "as-of")):
            return False
        if address != mpid:  # it must not learn the reference or memo of a trade against itself
            if text is None:  # a reject's echo need not name its contra party, or name it rightly
                return False
            return address == text.rpid or address not in (text.cpid, text.cpgu)
        waiting += sent.is_waiting and not duplicates
        return duplicates or not sent.is_waiting

    with commands_for(site) as run, closing(database.open_for_reading(site.store_file)) as store:
        state = StoredState(store)
        with restated(GatewayError, Refused):
            check_address(state, mpid, address)
        chosen = _chosen_day(state, day)
        first, last = (instant_of(chosen, one.time()) for one in (since, until))
        found = filter(is_wanted, sent_to(store, mpid, ids_between(store, first, last + SECOND)))
        while payloads := [sent.payload for sent in islice(found, MOST_RETRANSMITTED)]:
            run(Retransmit(mpid, address, payloads))
            count += len(payloads)
    click.echo(f"Queued {count:,} {'message' if count == 1 else 'messages'} for {address}.")
    if waiting:
        click.echo(f"Left out {waiting:,} still in its queue: --duplicates sends those too.")
