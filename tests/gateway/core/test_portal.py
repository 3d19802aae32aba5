"""What the core lets a dealer's own login do, whatever the portal sends it."""

import pytest

from gateway.core import inputs
from gateway.core.records import Form
from gateway.core.reference import Account, Dealer, Role
from gateway.core.rtrs.portal import basis_of
from protocol.iso15022 import decode_mt509
from tests.support.inter_dealer import ON_PRICE, REGO, buy, sell, street
from tests.support.rig import codes, mt515

IDRO = REGO | ON_PRICE | {"contra": "IDRO", "trtr": "TRLK", "rgdp": None}
IDRO |= {"contra_dealer": "EFGH", "contra_capacity": "AGEN"}


@pytest.fixture
def portal(rig):
    def send(payload, account="ABCD", basis=None):
        rig.run(inputs.Report(account, payload, True, form=Form("unused", basis)))
        query = "SELECT payload FROM replies WHERE account = ? ORDER BY id"
        return codes(decode_mt509(rig.rows(query, account)[-1][0]))

    rig.run(inputs.AddAccount(Account("ABCD", Role.DEALER, "unused", 0)))
    return send


@pytest.mark.parametrize(
    "payload",
    [
        mt515(dealer="EFGH"),
        mt515(dealer="ABCD", sender="1511", participant="1511"),
        street(),
        street(record="MDFC"),
        street(record="CANC", **REGO),
        street(**IDRO | {"contra_dealer": "ABCD"}),
        street(**IDRO | {"dealer": "EFGH"}),
    ],
    ids=["symbol", "participant", "inter-dealer", "rttm", "cancel", "own idro", "other idro"],
)
def test_a_dealer_is_refused_what_is_not_its_own_to_report(rig, portal, payload):
    assert portal(payload) == ["E016"]
    assert rig.rows("SELECT * FROM sides") == rig.queued == []


def test_being_listed_as_a_submitter_gives_a_dealers_login_nothing(rig, portal):
    rig.load(Dealer("EFGH", "1563", submitters=("ABCD",)))
    number = rig.send(dealer="EFGH").control_number
    assert portal(mt515(record="CANC", trrf=number)) == ["X921"]


def test_a_dealer_changes_only_the_idros_that_it_clears(rig, portal):
    rig.load(Dealer("EFGH", "1563"), Dealer("IJKL", "1563"))
    assert portal(street(**IDRO)) == ["Q491"]
    rig.load(Dealer("EFGH", "1563", submitters=("ABCD",)))
    assert portal(street(record="MDFC", **IDRO)) == []
    for xref, broker, correspondent in (("A", "IJKL", "EFGH"), ("B", "EFGH", "ABCD")):
        sell(rig, xref=xref, **IDRO | {"dealer": broker, "contra_dealer": correspondent})
        ((number,),) = rig.rows("SELECT id FROM sides WHERE xref = ?", xref)
        assert portal(street(record="CANC", xref=xref, trrf=str(number), **IDRO)) == ["X921"]
    assert portal(street(record="CANC", **IDRO)) == []


def test_a_bureau_that_shares_a_dealers_name_does_not_act_for_it(rig):
    rig.load(Dealer("SB01", "1563"))
    assert "Q491" in codes(rig.send("SB01", dealer="SB01"))


def test_a_change_makes_a_form_stale_and_a_match_does_not(rig, portal):
    sell(rig)
    basis = basis_of(rig.store.side(rig.rows("SELECT id FROM sides")[0][0]))
    buy(rig)
    assert portal(street(record="MDFC", capacity="AGEN", **REGO), basis=basis) == []
    assert portal(street(record="MDFC", spxr="M030", **REGO), basis=basis) == ["E030"]
