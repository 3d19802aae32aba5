"""`certificate` and `reload`."""

from pathlib import Path

import click

from feedhandler.support.authority import LIFE_DAYS
from feedhandler.support.options import FILE, number_option
from gateway.base.errors import GatewayError
from gateway.cli.options import hosts_option, site_argument, wrong_call
from gateway.server.admin import Reload
from gateway.server.commands import statuses_after
from gateway.site import certificates
from gateway.site.folder import Site

_MAX_NAME_BYTES = 64  # X.509's bound on a common name

_days_option = number_option(
    "--days",
    click.IntRange(1, LIFE_DAYS),
    LIFE_DAYS,
    "How long it lasts, unless the authority expires sooner.",
)


@click.group()
def certificate() -> None:
    """Sign certificates with the site's own authority.

    \b
    Example:
      rtrs-gateway certificate renew site
    """


@certificate.command()
@site_argument
@hosts_option(
    help="Have these names, beside localhost, in place of the present ones. May be repeated."
)
@_days_option
def renew(site: Site, hosts: tuple[str, ...], days: int) -> None:
    """Renew the server certificate. A running gateway takes it up, and drops nobody.

    \b
    Example:
      rtrs-gateway certificate renew site --host rtrs.example.com --host east.example.com
    """
    with wrong_call():
        names = certificates.subject_names(hosts) if hosts else None
    tls = site.settings().tls
    path = site.folder / tls.certificate
    new = certificates.renew(site.certs, path, site.folder / tls.key, names, days)
    shown = ", ".join(str(name.value) for name in certificates.names_in(new))
    click.echo(f"Renewed {path} until {new.not_valid_after_utc:%Y-%m-%d}, for {shown}.")
    for report in statuses_after(site, Reload()):
        if report.certificates[0].serial != f"{new.serial_number:x}":
            raise GatewayError(
                "The gateway serves another file, named by its --set: put that in gateway.toml."
            )
        click.echo("The running gateway now serves it.")


@certificate.command()
@site_argument
@click.argument("name")
@click.option(
    "--output",
    metavar="FILE",
    required=True,
    type=FILE,
    help="A new file, for the certificate and its key.",
)
@_days_option
def issue(site: Site, name: str, output: Path, days: int) -> None:
    """Issue a client certificate to NAME, for a site that sets tls.client_ca.

    \b
    Example:
      rtrs-gateway certificate issue site vendor --output vendor.pem
    """
    if not (name.isprintable() and name.strip() and len(name.encode()) <= _MAX_NAME_BYTES):
        raise click.UsageError(f"Give a NAME of 1 to {_MAX_NAME_BYTES} printable characters.")
    new = certificates.issue_client(site.certs, name, days, output)
    click.echo(
        f"Wrote {output}, good until {new.not_valid_after_utc:%Y-%m-%d}. It holds a private key. "
        "Its owner gives it as --certificate."
    )


@click.command()
@site_argument
def reload(site: Site) -> None:
    """Have a running gateway read its certificates and allow-list again, as SIGHUP does.

    Nobody is dropped. If anything is wrong, the gateway keeps all that it had.

    \b
    Example:
      rtrs-gateway reload site
    """
    if not (reports := list(statuses_after(site, Reload()))):
        raise GatewayError(f"No gateway is serving {site.folder}: start it with `serve`.")
    until = reports[0].certificates[0].expires_at
    click.echo(f"Reloaded. The server certificate lasts until {until:%Y-%m-%d}.")
