"""`user`: accounts."""

import sys
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import click

from feedhandler.support.console import read_password
from feedhandler.support.encoding import to_text
from feedhandler.support.options import file_option, together
from gateway.base.errors import GatewayError
from gateway.cli.options import site_argument, wrong_call
from gateway.core.inputs import AddAccount, Command, SetDisabled, SetEntitlement, SetPassword
from gateway.core.reference import Account, Role
from gateway.net.accounts import check_name, hash_password, new_account, password_expires_at
from gateway.server.commands import commands_for
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.state import StoredState
from protocol.business_days import EASTERN

_password_options = together(
    click.option("--password-stdin", is_flag=True, help="Read the password from standard input."),
    file_option("--password-file", help="A file whose first line is the password."),
)

_DATA = {"real-time": (True, False), "comprehensive": (False, True), "both": (True, True)}


def _password(from_stdin: bool, file: Path | None) -> str:
    if from_stdin and file:
        raise click.UsageError("Give --password-stdin or --password-file, not both.")
    if not from_stdin:
        return read_password(file, confirm=True)
    try:
        password = to_text(sys.stdin.buffer.readline()).rstrip("\r\n")
    except UnicodeError:
        raise GatewayError(
            "Standard input is not UTF-8 text: send the password as UTF-8."
        ) from None
    if not password:
        raise GatewayError("Put the password on the first line of standard input.")
    return password


def _accounts(site: Site) -> dict[str, Account]:
    with closing(StoredState(database.open_for_reading(site.store_file))) as state:
        return state.accounts()


def _account(site: Site, name: str) -> Account:
    account = _accounts(site).get(name)
    if account is None:
        raise GatewayError(f"There is no account {name}: `user list` shows those that exist.")
    return account


def _run(site: Site, command: Command) -> None:
    with commands_for(site) as run:
        run(command)


@click.group()
def user() -> None:
    """Manage accounts, whether or not the gateway is running.

    A password comes from an option, from RTRS_PASSWORD or from a prompt.

    \b
    Example:
      rtrs-gateway user add site vendor --role subscriber
    """


@user.command()
@site_argument
@click.argument("name")
@click.option("--role", required=True, type=click.Choice([role.value for role in Role]))
@_password_options
def add(site: Site, name: str, role: str, password_stdin: bool, password_file: Path | None) -> None:
    """Add an account. A participant's NAME is its NSCC number, and a bureau's its submitter id.

    \b
    Example:
      rtrs-gateway user add site 1563 --role participant --password-stdin < password.txt
    """
    with wrong_call():
        check_name(name, Role(role))
    _run(site, AddAccount(new_account(name, Role(role), _password(password_stdin, password_file))))
    click.echo(f"Added the {role} {name}.")


@user.command("list")
@site_argument
def list_(site: Site) -> None:
    """List the accounts.

    \b
    Example:
      rtrs-gateway user list site
    """
    accounts = _accounts(site)
    width = max(map(len, ["NAME", *accounts])) + 2
    password_days = site.settings().accounts.password_days
    click.echo(f"{'NAME':<{width}}{'ROLE':<13}{'STATE':<10}{'EXPIRES':<12}DATA")
    for name, account in sorted(accounts.items()):
        expires_at = password_expires_at(account, password_days)
        state = "expired" if expires_at <= time.time() else "enabled"
        state = "disabled" if account.disabled else state
        expires = f"{datetime.fromtimestamp(expires_at, EASTERN):%F}" if password_days else "never"
        entitled = (account.real_time, account.comprehensive)
        data = [word for word, kinds in _DATA.items() if kinds == entitled]
        row = f"{name:<{width}}{account.role:<13}{state:<10}{expires:<12}"
        data += ["historical"] if account.historical else []
        click.echo(row + "+".join(data) if account.role is Role.SUBSCRIBER else row.rstrip())


@user.command()
@site_argument
@click.argument("name")
@_password_options
def passwd(site: Site, name: str, password_stdin: bool, password_file: Path | None) -> None:
    """Change an account's password.

    \b
    Example:
      rtrs-gateway user passwd site vendor
    """
    account = _account(site, name)
    password_hash = hash_password(_password(password_stdin, password_file), account.role)
    _run(site, SetPassword(name, password_hash, int(time.time())))
    click.echo(f"Changed the password of {name}.")


@user.command()
@site_argument
@click.argument("name")
def disable(site: Site, name: str) -> None:
    """Refuse an account's logins and end its connections. Its replies are kept.

    \b
    Example:
      rtrs-gateway user disable site vendor
    """
    _run(site, SetDisabled(_account(site, name).name, True))
    click.echo(f"Disabled {name}.")


@user.command()
@site_argument
@click.argument("name")
def enable(site: Site, name: str) -> None:
    """Let a disabled account log in again.

    \b
    Example:
      rtrs-gateway user enable site vendor
    """
    _run(site, SetDisabled(_account(site, name).name, False))
    click.echo(f"Enabled {name}.")


@user.command()
@site_argument
@click.argument("name")
@click.argument("data", type=click.Choice(list(_DATA)))
@click.option(
    "--historical/--no-historical", default=None, help="Grant or withdraw the yearly sets too."
)
def entitle(site: Site, name: str, data: str, historical: bool | None) -> None:
    """Say which data a subscriber may read. A new one may read both, and no yearly sets.

    \b
    Example:
      rtrs-gateway user entitle site vendor comprehensive
    """
    _run(site, SetEntitlement(name, *_DATA[data], historical))
    click.echo(f"{name} may now read {'both kinds of' if data == 'both' else data} data.")
    if historical is not None:
        click.echo(f"It may {'also' if historical else 'not'} download the yearly sets.")
