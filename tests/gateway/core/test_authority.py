"""No account can block or change a trade of a dealer that it does not act for."""

import pytest

from gateway.core.reference import Dealer
from tests.support.rig import codes, rsta

AS_ABCD = {"dealer": "ABCD", "participant": "1563"}
EFGH = {"dealer": "EFGH"}  # clears through 1563, and does not list SB01
EFGH_LISTS_THE_BUREAU = Dealer("EFGH", "1563", submitters=("SB01",))


def shown(rig):
    return [(line[4], line[6]) for line in rig.tape()]


@pytest.mark.parametrize(
    ("account", "claims", "earned"),
    [
        ("1511", AS_ABCD, "Q491"),
        ("1511", AS_ABCD | {"meor": "1563"}, "Q491"),
        ("1511", AS_ABCD | {"meor": "NONE"}, "U43D"),
        ("SB01", EFGH | {"meor": "1563"}, "Q491"),
    ],
)
def test_a_strangers_report_blocks_nothing(rig, account, claims, earned):
    stray = rig.send(account, **claims)
    published = [stray.control_number] if earned == "Q491" else []
    assert (codes(stray), shown(rig)) == ([earned], [(number, "I") for number in published])
    real = rig.send(dealer=claims["dealer"])
    assert (codes(real), shown(rig)) == ([], [(real.control_number, "I")])

    # The X-REF means each account's own report.
    assert rig.modify(account, par="1,", **claims).control_number == stray.control_number
    assert codes(rig.send(account, **claims))[0] == "X01G"
    assert rig.cancel(account, **claims).control_number == stray.control_number
    assert codes(rig.cancel(account, **claims)) == ["X922"]
    assert shown(rig) == [(number, change) for number in published for change in "MC"]
    rig.cancel(dealer=claims["dealer"])
    assert shown(rig) == [(real.control_number, "C")]


def test_a_stranger_cannot_tell_which_xrefs_are_in_use(rig):
    rig.send()
    for xref in ("X1", "X2"):
        reply = rig.send("1511", xref=xref, **AS_ABCD)
        assert (codes(reply), rsta(reply)) == (["Q491"], "QUES")


def test_a_stranger_cannot_take_the_xrefs_of_a_dealer_that_is_yet_to_be_listed(rig):
    assert codes(rig.send("1511", dealer="NEWD")) == ["U41D"]
    rig.load(Dealer("NEWD", "1563"))
    assert codes(rig.send(dealer="NEWD")) == []


@pytest.mark.parametrize(
    ("account", "listed"), [("SB01", EFGH_LISTS_THE_BUREAU), ("1563", Dealer("NEWD", "1563"))]
)
def test_once_the_account_is_listed_a_modify_makes_the_trade_the_dealers(rig, account, listed):
    report = {"dealer": listed.symbol}
    number = rig.send(account, **report).control_number
    rig.load(listed)
    rig.restart("2026-03-02T11:00")
    assert codes(rig.send(account, **report)) == ["X01G"]
    assert (codes(rig.modify(account, **report)), shown(rig)) == ([], [(number, "I")])
    assert codes(rig.send(**report)) == ["X01G"]
    assert (codes(rig.cancel(**report)), shown(rig)) == ([], [(number, "C")])


@pytest.mark.parametrize("xref", ["X1", None])
def test_a_strangers_report_cannot_take_an_xref_that_was_used_since(rig, xref):
    stray = rig.send("SB01", **EFGH).control_number
    real = rig.send(**EFGH).control_number
    rig.load(EFGH_LISTS_THE_BUREAU)
    assert codes(rig.modify("SB01", xref=xref, trrf=stray, **EFGH)) == ["X01G"]
    assert rig.cancel("SB01", **EFGH).control_number == stray
    assert shown(rig) == [(stray, "I"), (real, "I"), (stray, "C")]


def test_a_report_that_the_dealers_participant_takes_over_is_no_longer_the_strangers(rig):
    number = rig.send("1511", **AS_ABCD).control_number
    assert (codes(rig.modify(trrf=number)), shown(rig)) == ([], [(number, "I")])
    assert (codes(rig.cancel("1511", trrf=number, **AS_ABCD)), shown(rig)) == (["X921"], [])


def test_a_wrong_meor_from_the_dealers_own_participant_is_published(rig):
    assert (codes(rig.send(meor="1511")), len(rig.tape())) == (["Q491"], 1)


def test_a_former_participant_can_still_correct_what_it_reported(rig):
    number = rig.send().control_number
    rig.load(Dealer("ABCD", "1511"))
    rig.send("1511", dealer="ABCD", xref="X2")
    rig.tape()
    assert codes(rig.modify(par="1,")) == ["Q491", "Q49D"]
    assert codes(rig.modify(xref="X2", prev="X1"))[0] == "X01G"
    assert codes(rig.cancel(xref="X2")) == ["X921"]
    assert shown(rig) == [(number, "M")]


def test_the_sender_in_a_bureaus_header_gains_no_right_to_anothers_trade(rig):
    rig.load(Dealer("WXYZ", "1511", submitters=("SB01",)))
    theirs = {"dealer": "WXYZ", "participant": "1511"}
    number = rig.send("SB01", sender="1563", **theirs).control_number
    assert codes(rig.cancel(trrf=number, **theirs)) == ["X921"]
    assert shown(rig) == [(number, "I")]
