"""The portal's list and search pages with 1,000,000 trades in the store, against 100,000."""

import sqlite3
import statistics
import time
from contextlib import ExitStack, closing, suppress
from itertools import count
from urllib.parse import urlencode

from gateway.base.errors import GatewayError
from gateway.core.inputs import AddAccount
from gateway.core.reference import Role
from gateway.lab.corporate import invent_bonds
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for
from tests.benchmarks.history import census, history
from tests.benchmarks.rig import NOW, PASSWORD, Figure
from tests.benchmarks.trace_history import QUIET_FIRM, TRACE_NOW, trace_site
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

# FRMA reports a quarter of the trades, and the quiet firm none.
TRACE_PAGES = {
    "TRACE trades, of the busiest firm": ("FRMA", "trace"),
    "  of a firm that has none": (QUIET_FIRM, "trace"),
    "  alleged": ("FRMA", "trace?role=contra"),
    "  cancelled, which none is": ("FRMA", "trace?status=cancelled"),
    "  reversals, which none is": ("regulator", "trace?mark=reversal"),
    "  a search that finds nothing": ("FRMA", "trace?find=NOTHING"),
    "  the same, of a regulator": ("regulator", "trace?find=NOTHING"),
    "  by the oldest reference": ("regulator", "trace?find=T000000001"),
    "  by the oldest control number": ("regulator", "trace?find=1000000001"),
    "  in a bond": ("regulator", "trace?find={cusip}"),
    "  of the first day": ("FRMA", "trace?to=2026-03-02"),
    "  a CSV of a reference": ("regulator", "trace.csv?find=T000000001"),
    "A TRACE trade": ("regulator", "trace/1000000001"),
    "Sending a TRACE form": ("FRMA", "trace/new", "{form}"),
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


def add_accounts(site, values):
    """Return the account of each who asks."""
    new = {"regulator": Role.REGULATOR, values["busy"]: Role.DEALER, values["quiet"]: Role.DEALER}
    with commands_for(site) as run:
        for name, role in new.items():
            with suppress(GatewayError):  # a site that has been measured before
                run(AddAccount(new_account(name, role, PASSWORD)))
    users = {who: values[who] for who in ("participant", "busy", "quiet")}
    return users | {"regulator": "regulator", "vendor": "vendor"}


def logged_in(stack, gateway, users):
    """Return a function that asks for a page over a connection that is kept, and times it."""
    stack.enter_context(gateway)
    stack.callback(gateway.stop)  # after a kill, its file builder would still be writing
    clients = {who: PortalClient(gateway, name, PASSWORD) for who, name in users.items()}
    connection = stack.enter_context(closing(clients["regulator"].connect()))
    references = (f"F{number}" for number in count(time.time_ns() // 10**6))

    def milliseconds(who, path, form=None):
        """A form is given a new reference each time, and is sent on to its trade."""
        headers = {"Cookie": clients[who].cookie}
        if form:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
            form += f"&csrf={clients[who].csrf}&reference={next(references)}"
        started = time.perf_counter()
        connection.request("POST" if form else "GET", f"/portal/{path}", form, headers)
        response = connection.getresponse()
        body, taken = response.read(), 1000 * (time.perf_counter() - started)
        assert response.status == 303 if form else body and response.status == 200, path
        return taken

    return milliseconds


def compare(gateways, users, pages, values):
    with ExitStack() as stack:
        sites = [logged_in(stack, gateway, users) for gateway in gateways]
        for name, page in pages.items():
            asked = [part.format(**values) for part in page]
            rounds = [[ask(*asked) for ask in sites] for _ in range(ROUNDS + 1)]
            theirs, ours = (statistics.median(times) for times in zip(*rounds[1:], strict=True))
            baseline, ratio = f"{theirs:.1f} ms at {SMALL:,}", ours / theirs
            yield Figure(
                name, f"{ours:.1f} ms", baseline, f"{ratio:.2f}x", f"<= {TARGET}x", ratio <= TARGET
            )


def measure(small, large):
    assert SMALL <= census(small)[0] < 1.01 * SMALL and census(large)[0] >= LARGE
    values = values_in(small)
    users, _ = (add_accounts(site, values) for site in (small, large))
    yield from compare(map(GatewayProcess, (small, large)), users, PAGES, values)


def portal(folder):
    yield from measure(*build(folder))


def trace_portal(folder):
    """The large site has ten times the trades of each day, so of today too."""
    gateways = [
        GatewayProcess(trace_site(folder / str(size), size), clock=TRACE_NOW.isoformat())
        for size in (SMALL, LARGE)
    ]
    form = {"rpid": "FRMA", "side": "S", "capacity": "P", "cpid": "C", "symbol": "ACME.GA"}
    form |= {"volume": 25, "price": 100, "trade_date": TRACE_NOW.date(), "trade_time": "11:59:00"}
    values = {"form": urlencode(form), "cusip": invent_bonds(1, NOW.date(), 1)[0].cusip}
    users = {name: name for name in ("FRMA", QUIET_FIRM, "regulator")}
    yield from compare(gateways, users, TRACE_PAGES, values)
