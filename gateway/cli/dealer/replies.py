"""The commands that read an account's replies: `replies` and `image`."""

import json
import sys
from collections.abc import Sequence
from contextlib import aclosing, suppress
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from feedhandler.support.options import date_option
from feedhandler.support.spreadsheet import csv_text
from gateway import dealer
from gateway.cli.dealer.common import (
    EXISTING,
    connection_options,
    link_options,
    login_of,
    run,
    seconds,
    tell,
)
from gateway.dealer import ImageStatus, ImageTrade
from gateway.dealer.following import IDLE_SECONDS
from gateway.dealer.links import AnyLogin
from protocol.ctci import TradeText, values

_ENDED = (ImageStatus.CANCELLED, ImageStatus.REPLACED)  # a reversed trade stays, by its reversal
_BLANK = ImageTrade("", "", ImageStatus.OPEN, TradeText(), False, "", None, None)


@click.command()
@link_options
@seconds("--idle-seconds", None, "End once no reply has come for this long.")
def replies(login: AnyLogin, spool: Path | None, idle_seconds: float | None) -> None:
    """Print the replies that `submit` kept, and then each new one as it comes.

    \b
    Example:
      rtrs-dealer replies --host localhost --user 1563 --ca site/certs/ca.pem
    """

    async def follow() -> None:
        stream = dealer.follow_replies(login, spool=spool, idle_seconds=idle_seconds, warn=tell)
        async with aclosing(stream):
            async for payload in stream:
                click.echo(payload + b"\r\n", nl=False)

    with suppress(KeyboardInterrupt):
        run(follow())


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=EXISTING)
@connection_options(user_required=False)
@seconds("--idle-seconds", IDLE_SECONDS, "The queue counts as empty after this long.")
@date_option("--since", help="Leave out what the spool had before that day.")
@click.option("--all", "ended", is_flag=True, help="Include cancelled and replaced trades.")
@click.option("--format", "form", type=click.Choice(["csv", "json"]), default="csv")
def image(
    files: Sequence[Path],
    spool: Path | None,
    idle_seconds: float,
    since: datetime | None,
    ended: bool,
    form: str,
    **connection: Any,
) -> None:
    """Print a firm's TRACE image file, from its spool and queue, from FILEs of replies, or both.

    \b
    Example:
      rtrs-dealer image --host localhost --user ABCD --ca site/certs/ca.pem
    """
    has_link = connection["host"] or connection["amqp"]
    is_online = any((has_link, connection["user"], spool, since, not files))
    if is_online and not (has_link and connection["user"]):
        raise click.UsageError("Give --host and --user, or only FILEs of replies.")
    replies = dealer.read_replies(*files)
    found = dealer.Image()
    if is_online:
        day = since.date() if since else date.min
        collection = dealer.collect_image(
            login_of(**connection), spool=spool, since=day, idle_seconds=idle_seconds, warn=tell
        )
        found = run(collection)
    for payload in replies:
        found.add(payload)
    rows = [_row(one) for one in found.trades() if ended or one.status not in _ENDED]
    if form == "json":
        sys.stdout.writelines(json.dumps(row, default="{:f}".format) + "\n" for row in rows)
    else:
        sys.stdout.write(csv_text([_row(_BLANK).keys(), *(row.values() for row in rows)], "\n"))
    if missing := found.missing():
        raise dealer.GatewayError(
            f"Trades were cancelled or replaced whose entries never came ({len(missing)}, the "
            f"first {missing[0]}), so others may be missing: ask the operator for a retransmission."
        )


def _row(trade: ImageTrade) -> dict[str, str | Decimal | None]:
    text = trade.text
    cells = {
        "mpid": trade.mpid,
        "control_number": trade.control_number,
        "status": trade.status,
        "role": trade.role,
        **{name.rstrip("_"): getattr(text, name) for name in text.__struct_fields__},
        "volume": trade.volume,
        "price": trade.price,
        "yield": trade.yield_,
        "seller_commission": values.COMMISSION.read(text.seller_commission),
        "buyer_commission": values.COMMISSION.read(text.buyer_commission),
        "execution_time": trade.execution_time,
        "trade_date": trade.as_of_date,
        "when_issued": "Y" if trade.when_issued else "N",
        "append_modifier": trade.append_modifier,
        "replaces": trade.replaces,
        "replaced_by": trade.replaced_by,
    }
    del cells["yield_sign"]
    return {name: _cell(value) for name, value in cells.items()}


def _cell(value: object) -> str | Decimal | None:
    if isinstance(value, Decimal):
        return value.normalize()
    return None if value in (None, "") else str(value)
