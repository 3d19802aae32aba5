"""`rtrs-feed publish`."""

import logging
import re
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import unquote

import click

from feedhandler.cli.options import failures, store_argument, wrong_call
from feedhandler.sinks.publisher import Publisher
from feedhandler.sinks.sink import ANSWER_SECONDS, Credentials, Sink
from feedhandler.support.console import configure_logging, interruptible
from feedhandler.support.options import RealRange, file_option, metrics_options, number_option
from feedhandler.support.output import progress_bar

log = logging.getLogger("feedhandler")


@click.command()
@store_argument
@click.option(
    "--to",
    "url",
    required=True,
    metavar="URL",
    help="postgresql://USER@HOST/DATABASE, or nats://USER@HOST:PORT.",
)
@click.option(
    "--table",
    default="trades",
    show_default=True,
    metavar="NAME",
    help="The table, which may be SCHEMA.NAME, or the stream. It is made if it is missing.",
)
@click.option("--once", is_flag=True, help="Exit when all that the store now has is published.")
@click.option("--resync", is_flag=True, help="Replace what was published with a new snapshot.")
@number_option(
    "--timeout",
    RealRange(0, 86_400, min_open=True),
    ANSWER_SECONDS,
    "How long PostgreSQL may take to answer. A lock is waited for half as long.",
    "SECONDS",
)
@file_option("--password-file", help="A file whose first line is the password.")
@file_option("--ca", help="Require TLS, and trust this PEM file.")
@file_option("--certificate", help="A client certificate, if the server asks.")
@file_option("--key", help="Its private key, if that is in another file.")
@metrics_options("Serve the lag to Prometheus on this port.")
def publish(
    path: Path,
    url: str,
    table: str,
    once: bool,
    resync: bool,
    timeout: float,
    metrics_port: int | None,
    metrics_host: str,
    **files: Path | None,
) -> None:
    """Keep a PostgreSQL table or a NATS JetStream stream equal to STORE.

    It sends a snapshot and then each change, exactly once, and goes on from wherever it stopped.
    The password comes from --password-file, PGPASSWORD, ~/.pgpass or NATS_PASSWORD.

    \b
    Example:
      rtrs-feed publish trades.db --to postgresql://rtrs@db.example.com/market
    """
    with wrong_call():
        sink = _sink(url, table, Credentials(**files), timeout)
    configure_logging()
    bar = progress_bar()
    task = bar.add_task("Snapshot")

    def show(sent: int, total: int) -> None:
        bar.update(task, completed=sent, total=total)
        if not bar.disable:
            (bar.start if sent < total else bar.stop)()

    publisher = Publisher(path, sink, resync=resync, progress=show)
    try:
        with interruptible(), failures(), ExitStack() as stack:
            stack.callback(show, 0, 0)
            if metrics_port is not None:
                from feedhandler.sinks.metrics import serving_lag  # slow to import

                port = stack.enter_context(serving_lag(publisher, metrics_host, metrics_port))
                log.info("metrics are served on port %d", port)
            publisher.run(once=once)
    except KeyboardInterrupt:
        if once:
            raise click.ClickException("Stopped before all was published: run it again.") from None
        return
    click.echo(
        f"Sent {publisher.trades_sent:,} trades in a snapshot and {publisher.changes_sent:,} "
        f"changes: {sink.name} is at cursor {publisher.cursor}."
    )


def _sink(url: str, table: str, credentials: Credentials, timeout: float) -> Sink:
    each_url = re.split(r",\s*(?=\w+://)", url)
    if any(re.search(r"://[^/@]*:[^?]*@|password\s*=", unquote(each)) for each in each_url):
        raise ValueError(
            "Other users can see a password in --to: take it out, and use --password-file, "
            "PGPASSWORD or NATS_PASSWORD."
        )
    scheme = url.partition("://")[0]
    try:
        if scheme in ("postgresql", "postgres"):
            extra = "postgres"
            from feedhandler.sinks.postgresql import PostgresqlSink

            return PostgresqlSink(url, table, credentials, timeout)
        if scheme in ("nats", "tls"):
            extra = "cluster"
            from feedhandler.sinks.jetstream import JetStreamSink

            return JetStreamSink(url, table, credentials)
    except ImportError:
        raise click.ClickException(
            f"The client for {scheme}:// is not installed: pip install 'rtrs-gateway[{extra}]'."
        ) from None
    raise ValueError("--to must start with postgresql://, nats:// or tls://.")
