"""`forward`."""

from pathlib import Path
from typing import Any

import click

from feedhandler.support.options import file_option
from gateway.base.errors import GatewayError
from gateway.cli.dealer.common import amqp_options, broker_of, require_one_destination
from gateway.cli.options import set_option, settings_of, site_argument, wrong_call
from gateway.cli.serving import run_until_stopped
from gateway.dealer.links import Login
from gateway.server.forward.mode import AfterRestore, Forwarding
from gateway.server.forward.upstream import Passwords, Upstream
from gateway.site.folder import Site

_QUEUE_PORT = 8883


@click.command()
@site_argument
@click.option(
    "--upstream", "host", metavar="HOST", help="A gateway, or a cluster's sites: NAME[:PORT],..."
)
@click.option("--port", type=click.IntRange(1, 65535), help=f"Its queue.  [default: {_QUEUE_PORT}]")
@amqp_options
@file_option("--ca", help="The authority of upstream's certificate.  [default: the system's]")
@file_option("--certificate", help="A client certificate, if upstream asks.")
@file_option("--key", help="Its private key, if that is in another file.")
@click.option(
    "--password-dir",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="Has each account's password for upstream, in a file of its name. An account with no "
    "file uses the one that it last logged in with.",
)
@click.option(
    "--after-restore",
    type=click.Choice(["send", "skip"]),
    help="What to do with the reports that were unfinished when the backup was taken.",
)
@set_option
def forward(
    site: Site,
    host: str | None,
    port: int | None,
    password_dir: Path | None,
    after_restore: AfterRestore | None,
    overrides: tuple[str, ...],
    **link: Any,
) -> None:
    """Take reports on the site's queue and send them upstream, until SIGTERM or Ctrl-C.

    The site decides and publishes nothing. Its acknowledgement says that a report is on its disk,
    and only upstream's reply, which it passes back, says that a trade was reported.

    \b
    Examples:
      rtrs-gateway forward site --upstream rtrs.example.com --port 8883 --ca ca.pem
      rtrs-gateway forward site --amqp amqps://rtrs@mq.example.com:5671 --ca ca.pem \\
          --send-to TO.NSCC --replies-from FROM.NSCC --password-dir passwords
    """
    require_one_destination(host, link["amqp"], "--upstream")
    tls = (link[name] for name in ("ca", "certificate", "key"))
    with wrong_call():
        address = broker_of(**link) or Login(host or "", port or _QUEUE_PORT, "any", "", *tls)
    settings = settings_of(site, overrides)
    if settings.cluster.servers or settings.bridge.host:
        raise GatewayError(
            "A forwarding site can have no cluster and no broker bridge: take cluster.servers and "
            "bridge.host out of its settings."
        )
    mode = Forwarding(Upstream(address), Passwords(password_dir), after_restore)
    run_until_stopped(site, settings, mode)
