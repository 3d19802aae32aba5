"""TRACE entries in to BCEN out, against customer MT515s in to MT509 out on the same gateway.

Both have the same clients, window, number of accounts and of securities. The firms do more: two
entries in five also bring the contra party a BCAL, which it must take and acknowledge.
"""

import statistics
from collections import Counter, defaultdict
from string import ascii_uppercase

import uvloop

from gateway.core.inputs import AddAccount
from gateway.core.reference import Firm, Role
from gateway.lab.corporate import MAX_BONDS
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for, import_records
from protocol import ctci
from tests.benchmarks import reports
from tests.benchmarks.rig import NOW, PASSWORD, market_site, ratio_figure
from tests.support.corporate_market import CorporateMarket
from tests.support.sites import GatewayProcess


def through_trace(gateway, market):
    payloads, references = defaultdict(list), Counter()
    for _ in range(reports.REPORTS_A_ROUND):
        account, payload = market.entry(NOW)
        payloads[account].append(payload)
        references[ctci.decode_message(payload).text.trade.reference] = 1

    def is_answer(payload):
        """An acknowledgment of the last round may come again, and is not one."""
        assert payload.startswith(b"OTHER "), payload
        reference = payload[31:51].decode().rstrip()  # blank in a BCAL
        return references.pop(reference, 0)

    port, ca_file = gateway.ports["queue"], gateway.site.ca_file
    result = uvloop.run(
        reports.exchange(port, ca_file, payloads, is_answer=is_answer, system="trace")
    )
    assert not references, f"{len(references)} entries were not acknowledged"
    return result.rate


def trace_rate(folder):
    site, munis = market_site(folder / "site", inter_dealer=0)
    letters = ascii_uppercase[: len(munis.participants)]
    firms = tuple(Firm(f"FRM{letter}", clearing_number="0100") for letter in letters)
    market = CorporateMarket(1, NOW.date(), min(len(munis.securities), MAX_BONDS), firms)
    import_records(site, [*market.bonds, *firms])
    with commands_for(site) as run:
        for firm in firms:
            run(AddAccount(new_account(firm.mpid, Role.FIRM, PASSWORD)))
    rounds = []
    with GatewayProcess(site) as gateway:
        for _ in range(reports.ROUNDS):
            mt515s = reports.make_payloads(munis, reports.REPORTS_A_ROUND)
            rounds.append(
                (through_trace(gateway, market), reports.through_gateway(gateway, *mt515s).rate)
            )
    ours, baseline = map(statistics.median, zip(*rounds, strict=True))
    yield ratio_figure("TRACE entries, against customer MT515s", ours, baseline, "a second", 1.0)
