"""Gives a beta site the accounts and reference data of a load, and changes nothing of its own.

The accounts get a new password for each run, which is written nowhere.
"""

import time
from collections.abc import Iterable
from contextlib import closing
from datetime import date
from itertools import count, islice
from string import ascii_uppercase
from typing import NamedTuple

from gateway.base.errors import GatewayError
from gateway.core.inputs import AddAccount, SetPassword
from gateway.core.reference import Account, Dealer, Role, Security
from gateway.lab.inter_dealer import MatchTerms, open_terms
from gateway.lab.load.messages import SubscriberSpec
from gateway.lab.load.plan import Plan, ReadMode
from gateway.lab.universe import invent_securities
from gateway.net.accounts import generate_password, hash_password
from gateway.server.commands import commands_for, import_records
from gateway.site.folder import Site
from gateway.site.settings import Settings
from gateway.store import database
from gateway.store.state import StoredState

PARTICIPANTS = range(9000, 10_000)
_DEALER_NAME = "Load test dealer"  # marks a participant as ours, from one run to the next
_SYMBOLS_EACH = 3
_SECURITIES = 2000
_LOGINS_IN_A_ROW = 2


class Provision(NamedTuple):
    password: str
    specs: list[SubscriberSpec]
    securities: list[Security]
    dealers: list[Dealer]
    unmatched: list[MatchTerms]  # sides of these dealers that an earlier run left


def provision(
    site: Site, settings: Settings, plan: Plan, read_modes: list[ReadMode], today: date
) -> Provision:
    with closing(StoredState(database.open_for_reading(site.store_file))) as state:
        accounts = state.accounts()
        dealers = _dealers(state, plan.dealers)
        invented = invent_securities(plan.seed, today, _SECURITIES) if dealers else []
        securities = [state.security(one.cusip) or one for one in invented]
        new: list[Security | Dealer] = [one for one in invented if not state.security(one.cusip)]
        new += [one for one in dealers if not state.dealer(one.symbol)]
        unmatched = _unmatched(state, {one.participant for one in dealers})
    specs = _subscriber_specs(accounts, settings, read_modes)
    roles = {spec.user: Role.SUBSCRIBER for spec in specs}
    roles |= {dealer.participant: Role.PARTICIPANT for dealer in dealers}
    password = generate_password()
    _set_accounts(site, accounts, roles, password)
    if new:
        import_records(site, new)
    return Provision(password, specs, securities, dealers, unmatched)


def _unmatched(state: StoredState, participants: set[str]) -> list[MatchTerms]:
    sides = state.sides_with_a_key() if participants else ()
    ours = (open_terms(side) for side in sides if side.terms.participant in participants)
    return sorted(set(filter(None, ours)))


def add_subscribers(site: Site, users: list[str], password: str) -> None:
    _set_accounts(site, _accounts(site), dict.fromkeys(users, Role.SUBSCRIBER), password)


def rested_users(site: Site, settings: Settings, purposes: Iterable[str]) -> dict[str, str]:
    """Name an account for each purpose, whose logins no recent run has spent."""
    accounts = _accounts(site)
    return {one: _rested(accounts, settings, f"load-{one}-{{}}")[1] for one in purposes}


def _accounts(site: Site) -> dict[str, Account]:
    with closing(StoredState(database.open_for_reading(site.store_file))) as state:
        return state.accounts()


def _rested(accounts: dict[str, Account], settings: Settings, form: str) -> tuple[int, str]:
    """A recent run has spent its accounts' logins, so the next takes another number."""
    logins = _LOGINS_IN_A_ROW * settings.feed.login_interval_seconds
    rest = max(logins, settings.web.request_interval_seconds)

    def is_unused(number: int) -> bool:
        account = accounts.get(form.format(number))
        return not (account and rest) or time.time() > account.password_set_at + rest + 60

    number = next(filter(is_unused, count(1)))
    return number, form.format(number)


def _set_accounts(
    site: Site, accounts: dict[str, Account], roles: dict[str, Role], password: str
) -> None:
    for name, role in roles.items():
        if name in accounts and (accounts[name].disabled or accounts[name].role is not role):
            raise GatewayError(f"The account {name} is disabled, or is no {role}: use a new site.")
    hashed, now = hash_password(password, Role.PARTICIPANT), int(time.time())
    with commands_for(site) as run:
        for name, role in roles.items():
            if name in accounts:
                run(SetPassword(name, hashed, now))
            else:
                run(AddAccount(Account(name, role, hashed, now)))


def _dealers(state: StoredState, wanted: int) -> list[Dealer]:
    def dealers_of(number: int) -> list[Dealer]:
        first, name = (number - PARTICIPANTS.start) * _SYMBOLS_EACH, str(number)
        symbols = (
            "Z" + "".join(ascii_uppercase[code // 26**place % 26] for place in (2, 1, 0))
            for code in range(first, first + _SYMBOLS_EACH)
        )
        return [Dealer(symbol, name, _DEALER_NAME, submitters=(name,)) for symbol in symbols]

    def is_free(dealers: list[Dealer]) -> bool:
        stored, name = [state.dealer(one.symbol) for one in dealers], dealers[0].participant
        unused = not (any(stored) or state.account(name) or state.is_participant(name))
        return unused or stored == dealers

    free = list(islice(filter(is_free, map(dealers_of, PARTICIPANTS)), wanted))
    if len(free) < wanted:
        raise GatewayError(
            f"The site has too few free accounts for {wanted} dealers, with only {len(free)} "
            f"numbers from {PARTICIPANTS.start} up unused: give fewer --dealers."
        )
    return [dealer for dealers in free for dealer in dealers]


def _subscriber_specs(
    accounts: dict[str, Account], settings: Settings, read_modes: list[ReadMode]
) -> list[SubscriberSpec]:
    """Share subscribers among as many accounts as the site's limits on one user call for."""
    interval, sharing = settings.feed.login_interval_seconds, settings.feed.connections_per_user
    if interval:
        sharing = min(sharing, _LOGINS_IN_A_ROW)
    group, numbers = _rested(accounts, settings, "load-{}-1")[0], count(1)
    specs, user = [], ""
    for index, read_mode in enumerate(read_modes):
        paced = read_mode is ReadMode.POLLING and settings.web.request_interval_seconds
        if paced or index % sharing == 0:
            user = f"load-{group}-{next(numbers)}"
        specs.append(SubscriberSpec(index + 1, read_mode, user))
    return specs
