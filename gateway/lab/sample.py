"""Fills a new site with an invented market, and accounts to use it."""

from typing import NamedTuple

from gateway.access.accounts import generate_password, new_account
from gateway.core.inputs import AddAccount
from gateway.core.reference import Role
from gateway.lab.market import Market
from gateway.site.commands import commands_for, import_records
from gateway.site.folder import Site


class Login(NamedTuple):
    role: Role
    password: str


def add_sample(site: Site, market: Market, subscribers: list[str]) -> dict[str, Login]:
    """Return each new account's name and login."""
    import_records(site, [*market.securities, *market.dealers])
    submitters = {submitter for dealer in market.dealers for submitter in dealer.submitters}
    roles = {
        **dict.fromkeys(subscribers, Role.SUBSCRIBER),
        **dict.fromkeys(market.participants, Role.PARTICIPANT),
        **dict.fromkeys(sorted(submitters - set(market.participants)), Role.BUREAU),
        "operator": Role.OPERATOR,
    }
    logins = {name: Login(role, generate_password()) for name, role in roles.items()}
    with commands_for(site) as run:
        for name, login in logins.items():
            run(AddAccount(new_account(name, *login)))
    return logins
