"""The portal's list and search pages with 1,000,000 trades in the store, against 100,000."""

import sqlite3
import statistics
import time
from contextlib import ExitStack, closing, suppress

from gateway.base.errors import GatewayError
from gateway.core.inputs import AddAccount
from gateway.core.reference import Role
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for
from tests.benchmarks.history import census, history
from tests.benchmarks.rig import PASSWORD, Figure
from tests.support.portal import PortalClient
from tests.support.sites import GatewayProcess

SMALL, LARGE = 100_000, 1_000_000
ROUNDS = 15  # after one that is not counted
TARGET = 2

# Who asks, and for what. The values in braces are in both stores.
PAGES = {
    "Trades, of the busiest dealer": ("busy", "trades"),
    "  of the quietest": ("quiet", "trades"),
    "  of a participant": ("participant", "trades"),
    "  questionable": ("participant", "trades?status=questionable"),
    "  unsatisfactory, which none is": ("participant", "trades?status=unsatisfactory"),
    "  unmatched": ("participant", "trades?status=unmatched"),
    "  cancelled": ("quiet", "trades?status=cancelled"),
    "  inter-dealer": ("quiet", "trades?kind=inter-dealer"),
    "  IDROs, which none is": ("participant", "trades?kind=idro"),
    "  of the first trade date": ("participant", "trades?to=2026-03-02"),
    "  in the commonest CUSIP": ("quiet", "trades?find={common}"),
    "  in a rare CUSIP": ("participant", "trades?find={rare}"),
    "  by X-REF": ("participant", "trades?find={xref}"),
    "  by control number": ("participant", "trades?find={number}"),
    "  purged": ("participant", "trades?status=purged"),
    "  counted as corrected": ("quiet", "trades?count=corrected&from=2026-03-01"),
    "  a CSV of a rare CUSIP": ("participant", "trades.csv?find={rare}&to=2026-03-02"),
    "A trade": ("participant", "trades/{number}"),
    "Alleged trades": ("participant", "alleged"),
    "Audit trail": ("regulator", "audit"),
    "  the busiest dealer": ("regulator", "audit?dealer={busy}"),
    "  the quietest dealer": ("regulator", "audit?dealer={quiet}"),
    "  the commonest CUSIP": ("regulator", "audit?cusip={common}"),
    "  a rare CUSIP": ("regulator", "audit?cusip={rare}"),
    "  common CUSIP, quiet dealer": ("regulator", "audit?cusip={common}&dealer={quiet}"),
    "  a common condition": ("regulator", "audit?condition=M020"),
    "  a condition that none has": ("regulator", "audit?condition=M952"),
    "  a status that none has": ("regulator", "audit?standing=unsatisfactory"),
    "  the first trade date": ("regulator", "audit?to=2026-03-02"),
    "  a control number": ("regulator", "audit?number={number}"),
    "  the oldest page": ("regulator", "audit?before={number}"),
    "  counted as late": ("regulator", "audit?count=late&dealer={busy}&from=2026-03-01"),
    "  counted as corrected, of all": ("regulator", "audit?count=corrected&from=2026-03-01"),
    "Changes": ("regulator", "changes"),
    "  the quietest dealer's": ("regulator", "changes?dealer={quiet}"),
    "  of a rare CUSIP": ("regulator", "changes?cusip={rare}"),
    "  reversals": ("regulator", "changes?record=reversal"),
    "Highs and lows, today": ("regulator", "prices"),
    "  the first day": ("regulator", "prices?to=2026-03-02"),
    "Compliance, this month": ("regulator", "compliance"),
    "  a participant's": ("participant", "compliance"),
    "Time to correct, this month": ("regulator", "corrections"),
    "  the busiest dealer's": ("busy", "corrections"),
    "CUSIP page, the commonest": ("vendor", "security?cusip={common}"),
    "  a rare one": ("vendor", "security?cusip={rare}"),
}


def build(folder):
    """Return the two sites. Each ends 30,000 trades into a day, so has as many sides unfiled."""
    with history(folder / "large") as growing:
        growing.add_trades(SMALL)
        small = growing.copy(folder / "small")
        growing.add_trades(LARGE - 2 * SMALL, inter_dealer=0)  # which is twice as quick
        growing.add_trades(SMALL)
    return small, growing.site


def values_in(site):
    with closing(sqlite3.connect(site.store_file)) as store:

        def ranked(column):
            query = f"SELECT {column} FROM sides GROUP BY 1 ORDER BY count(*), 1"
            return [value for (value,) in store.execute(query)]

        dealers, cusips = ranked("dealer"), ranked("cusip")
        query = "SELECT id, xref, account FROM sides WHERE dealer = ? ORDER BY id LIMIT 1 OFFSET 60"
        number, xref, participant = store.execute(query, (dealers[-1],)).fetchone()
    return {
        "busy": dealers[-1],
        "quiet": dealers[0],
        "common": cusips[-1],
        "rare": cusips[0],
        "number": number,
        "xref": xref,
        "participant": participant,
    }


def logged_in(stack, site, values):
    """Return a function that fetches a page over a connection that is kept, and times it."""
    users = {"regulator": "regulator", "vendor": "vendor", "participant": values["participant"]}
    users |= {"busy": values["busy"], "quiet": values["quiet"]}
    new = {"regulator": Role.REGULATOR, values["busy"]: Role.DEALER, values["quiet"]: Role.DEALER}
    with commands_for(site) as run:
        for name, role in new.items():
            with suppress(GatewayError):  # a site that has been measured before
                run(AddAccount(new_account(name, role, PASSWORD)))
    gateway = stack.enter_context(GatewayProcess(site))
    stack.callback(gateway.stop)  # after a kill, its file builder would still be writing
    clients = {who: PortalClient(gateway, name, PASSWORD) for who, name in users.items()}
    connection = stack.enter_context(closing(clients["vendor"].connect()))

    def milliseconds(who, path):
        started = time.perf_counter()
        connection.request("GET", f"/portal/{path}", headers={"Cookie": clients[who].cookie})
        response = connection.getresponse()
        assert response.read() and response.status == 200, path
        return 1000 * (time.perf_counter() - started)

    return milliseconds


def measure(small, large):
    assert SMALL <= census(small)[0] < 1.01 * SMALL and census(large)[0] >= LARGE
    values = values_in(small)
    with ExitStack() as stack:
        sites = [logged_in(stack, site, values) for site in (small, large)]
        for name, (who, path) in PAGES.items():
            rounds = [[get(who, path.format(**values)) for get in sites] for _ in range(ROUNDS + 1)]
            theirs, ours = (statistics.median(times) for times in zip(*rounds[1:], strict=True))
            baseline, ratio = f"{theirs:.1f} ms at {SMALL:,}", ours / theirs
            yield Figure(
                name, f"{ours:.1f} ms", baseline, f"{ratio:.2f}x", f"<= {TARGET}x", ratio <= TARGET
            )


def portal(folder):
    yield from measure(*build(folder))
