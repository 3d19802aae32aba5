"""TRACE entries in to BCEN out, against customer MT515s in to MT509 out on the same gateway.

Both have the same clients, window, number of accounts and of securities. The firms do more: two
entries in five also bring the contra party a BCAL, which it must take and acknowledge.
"""

from collections import Counter, defaultdict
from string import ascii_uppercase

import uvloop

from gateway.core.inputs import AddAccount
from gateway.core.reference import Firm, Role
from gateway.lab.corporate import MAX_BONDS
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for, import_records
from protocol import ctci
from tests.benchmarks import lean_client
from tests.benchmarks.reports import REPORTS_A_ROUND, ROUNDS, make_payloads, through_gateway
from tests.benchmarks.rig import NOW, PASSWORD, market_site, paired_figure
from tests.support.corporate_market import CorporateMarket
from tests.support.sites import GatewayProcess


def through_trace(gateway, market, count):
    payloads, references = defaultdict(list), Counter()
    for _ in range(count):
        account, payload = market.entry(NOW)
        payloads[account].append(payload)
        references[ctci.decode_message(payload).text.trade.reference] = 1

    def is_answer(payload):
        """An acknowledgment of the last round may come again, and is not one."""
        assert payload.startswith(b"OTHER "), payload
        reference = payload[31:51].decode().rstrip()  # blank in a BCAL
        return references.pop(reference, 0)

    port, ca_file = gateway.ports["queue"], gateway.site.ca_file
    result = uvloop.run(lean_client.exchange(port, ca_file, payloads, is_answer, "trace"))
    assert not references, f"{len(references)} entries were not acknowledged"
    return result.rate


def trace_rate(folder, rounds=ROUNDS, reports=REPORTS_A_ROUND):
    site, munis = market_site(folder / "site", inter_dealer=0)
    letters = ascii_uppercase[: len(munis.participants)]
    firms = tuple(Firm(f"FRM{letter}", clearing_number="0100") for letter in letters)
    market = CorporateMarket(1, NOW.date(), min(len(munis.securities), MAX_BONDS), firms)
    import_records(site, [*market.bonds, *firms])
    with commands_for(site) as run:
        for firm in firms:
            run(AddAccount(new_account(firm.mpid, Role.FIRM, PASSWORD)))
    ours, baseline = [], []
    with GatewayProcess(site) as gateway:
        for _ in range(rounds):
            ours.append(through_trace(gateway, market, reports))
            baseline.append(through_gateway(gateway, *make_payloads(munis, reports)).rate)
    name = "TRACE entries, against customer MT515s"
    yield paired_figure(name, ours, baseline, "a second", at_least=1)
