"""`rtrs-feed doctor`."""

import click

from feedhandler.cli.options import connection_options, run
from feedhandler.cli.settings import Configurable
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.doctor import Check, Doctor, Verdict

_COLOURS = {Verdict.OK: "green", Verdict.WARNING: "yellow", Verdict.FAILED: "red"}


@click.command(cls=Configurable)
@connection_options
def doctor(connection: ConnectionSettings) -> None:
    """Check the proxy, DNS, TCP, TLS, the login, the web API and file retrieval.

    Each fault is named with its cure, and makes the exit status 1. The password comes from
    --password-file, RTRS_PASSWORD or a prompt.

    \b
    Example:
      rtrs-feed doctor --host localhost --user vendor --ca site/certs/ca.pem
    """
    failed: list[str] = []

    def show(check: Check) -> None:
        verdict = click.style(f"{check.verdict:<8}", fg=_COLOURS.get(check.verdict))
        click.echo(f"{verdict} {check.layer:<8} {check.sentence}")
        if check.verdict is Verdict.FAILED and check.layer not in failed:
            failed.append(check.layer)

    try:
        run(Doctor(connection, show).examine)
    except KeyboardInterrupt:
        raise click.ClickException("Stopped before every check had run.") from None
    if failed:
        raise click.ClickException(
            f"These checks failed: {', '.join(failed)}; start with the cure for the first."
        )
