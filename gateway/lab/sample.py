"""Fills a new site with an invented market, and accounts to use it."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from gateway.core.inputs import AddAccount
from gateway.core.reference import Dealer, Role, Security
from gateway.lab import corporate
from gateway.lab.market import Market
from gateway.lab.universe import BUREAU, FIRST_PARTICIPANT
from gateway.net.accounts import generate_password, new_account
from gateway.server.commands import commands_for, import_records
from gateway.site.folder import Site

# What docs/blotter.csv names. The bond is that of the subscription specification's examples.
_BLOTTER_DEALER = Dealer(
    "ABCD", str(FIRST_PARTICIPANT), "Sample Securities", (str(FIRST_PARTICIPANT), BUREAU)
)
_BLOTTER_BOND = Security(
    "93974DUH9",
    "WASHINGTON ST REF-SER R-2016B",
    dated_date=date(2016, 2, 16),
    coupon=Decimal(5),
    maturity_date=date(2029, 7, 1),
    calls=(),
)


class Login(NamedTuple):
    role: Role
    password: str


def sample_market(seed: int, day: date) -> Market:
    """Return an invented market, with the sample blotter's dealer and bond added."""
    invented = Market.invented(seed, day)
    securities = [one for one in invented.securities if one.cusip != _BLOTTER_BOND.cusip]
    dealers = [one for one in invented.dealers if one.symbol != _BLOTTER_DEALER.symbol]
    return Market(seed, [*securities, _BLOTTER_BOND], [*dealers, _BLOTTER_DEALER])


def add_sample(site: Site, market: Market, subscribers: list[str]) -> dict[str, Login]:
    """Return each new account's name and login."""
    import_records(site, [*market.securities, *market.dealers])
    submitters = {submitter for dealer in market.dealers for submitter in dealer.submitters}
    symbols = [dealer.symbol for dealer in market.dealers]
    symbol = _BLOTTER_DEALER.symbol if _BLOTTER_DEALER.symbol in symbols else symbols[0]
    roles = {
        **dict.fromkeys(subscribers, Role.SUBSCRIBER),
        **dict.fromkeys(market.participants, Role.PARTICIPANT),
        **dict.fromkeys(sorted(submitters - set(market.participants)), Role.BUREAU),
        symbol: Role.DEALER,
        "regulator": Role.REGULATOR,
        "operator": Role.OPERATOR,
    }
    return _add_accounts(site, roles)


def add_trace_sample(site: Site, bonds: list[Security]) -> dict[str, Login]:
    import_records(site, [*bonds, *corporate.FIRMS])
    return _add_accounts(site, {firm.mpid: Role.FIRM for firm in corporate.FIRMS})


def _add_accounts(site: Site, roles: dict[str, Role]) -> dict[str, Login]:
    logins = {name: Login(role, generate_password()) for name, role in roles.items()}
    with commands_for(site) as run:
        for name, login in logins.items():
            run(AddAccount(new_account(name, *login)))
    return logins
