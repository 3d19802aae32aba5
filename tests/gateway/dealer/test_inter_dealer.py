import asyncio
from contextlib import closing
from dataclasses import replace

import pytest

from gateway.core.policy import Policy, RttmSettings
from gateway.core.reference import Dealer
from gateway.dealer import Action, Kind, Side, check, read_reports, submit
from gateway.reporting.checking import check_rtrs
from gateway.server.commands import import_records
from gateway.store import database
from protocol.iso15022 import decode_mt518
from tests.gateway.dealer.samples import AT, PRINCIPAL, STREET, codes, report, statuses
from tests.gateway.dealer.test_sending import login_to, rows


def test_check_foretells_what_submit_gets_from_rttm_and_rtrs(serve, tmp_path):
    gateway = serve()
    reports = [
        report(xref="I", kind=Kind.IDRO, contra_dealer="ABCD", **PRINCIPAL),
        report(xref="A", **STREET),
        report(xref="A", action=Action.MODIFY, weighted_price=True, **STREET),
        report(xref="A", action=Action.CANCEL, **STREET),
        report(xref="B", dealer="QQQQ", side=Side.BUY, **STREET),
        report(xref="C", action=Action.CANCEL, **STREET),
        report(xref="D", action=Action.MODIFY, **STREET),
    ]
    assert codes(check(reports, at=AT).outcomes) == [[]] * 7
    foretold = check(reports, site=gateway.site.folder).outcomes
    sending = submit(reports, login_to(gateway), spool=tmp_path / "spool", quiet_seconds=0.5)
    sent = asyncio.run(sending).outcomes
    assert codes(sent) == codes(foretold) == [[], [], [], [], ["U41D"], ["E998"], ["E998"]]
    assert statuses(sent) == ["satisfactory"] * 4 + ["unsatisfactory", "refused", "refused"]

    manager = blotter(
        tmp_path / "manager.csv",
        "Sell,1563,ABCD,1511,WXYZ",
        "SYN,New,Syndicate,11000,11039.72,94.72,Principal,,,,",
        "QSR,New,QSR,12000,12043.33,103.33,Agent,,,,",
        "ODD,New,Inter-dealer,13000,13046.94,111.94,,,,,",
        "BIL,New,Inter-dealer,14000,14050.56,120.56,,,,,",
    )
    member = blotter(
        tmp_path / "member.csv",
        "Buy,1511,WXYZ,1563,ABCD",
        "TSYN,New,Syndicate target,11000,11039.72,94.72,,,,,",
        "TQSR,New,QSR target,12000,12043.33,103.33,,,,,",
        "ODD,DK,Inter-dealer,13000,13046.94,111.94,,,E005,,",
        "TBIL,New,Inter-dealer,14000,14050.56,120.56,,,,,",
        "TBIL,Modify,Inter-dealer,14000,14050.56,120.56,,,,Y,Y",
    )
    undo = "UNDO,New,Inter-dealer,14000,14050.56,120.56,,{},,,"
    member += blotter(tmp_path / "back.csv", "Sell,1511,WXYZ,1563,ABCD", undo.format("TBIL"))
    reversal = blotter(tmp_path / "undo.csv", "Buy,1563,ABCD,1511,WXYZ", undo.format("BIL"))
    own = login_to(gateway)
    other = replace(own, user="1511", password="s3cret-1511")
    for reports, login in ((manager, own), (member, other), (reversal, own)):
        clean = ["satisfactory"] * len(reports)
        assert statuses(check(reports, at=AT).outcomes) == clean
        assert statuses(check(reports, site=gateway.site.folder).outcomes) == clean
        sending = submit(reports, login, spool=tmp_path / login.user, quiet_seconds=0.1)
        assert statuses(asyncio.run(sending).outcomes) == clean

    lines = [
        line.decode() for (line,) in rows(gateway, "SELECT line FROM feed_log ORDER BY position")
    ]
    tags = [dict(tag.split("=") for tag in line.strip().split(",")) for line in lines]
    assert [(one["6"], one["17"], one.get("21")) for one in tags if one["1"] == "T"] == [
        ("I", "12000.00", None),  # the QSR trade, on one dealer's word
        ("I", "11000.00", None),
        ("I", "14000.00", None),
        ("M", "14000.00", "Y"),
        ("C", "14000.00", "Y"),
    ]
    mail = rows(gateway, "SELECT payload FROM replies WHERE account = '1563'")
    (advice,) = [decode_mt518(one) for (one,) in mail if b"PROC/GSCC/NAFI" in one]
    assert (advice.xref, advice.dk_reason) == ("ODD", "E005")


@pytest.mark.parametrize(("contra", "earned"), [("match", []), ("ignore", ["Q06A"])])
def test_check_plays_the_sites_simulated_contra_party(new_site, contra, earned):
    import_records(new_site, [Dealer("AWAY", "0777")])
    terms = STREET | {"contra_participant": "0777", "contra_dealer": "AWAY"}
    reports = [report(xref="A", **terms), report(xref="R", side=Side.BUY, reverses="A", **terms)]
    policy = Policy(rttm=RttmSettings(simulated_contra=contra))
    with closing(database.open_for_reading(new_site.store_file)) as store:
        assert codes(check_rtrs(store, policy, reports, AT, None).outcomes) == [[], earned]


def blotter(path, parties, *trades):
    header = (
        "xref,action,kind,par,final money,accrued interest,contra capacity,reverses,dk reason,"
        "regulatory only,weighted price,side,participant,dealer,contra participant,contra,"
        "cusip,price,trade date,time,settles,capacity"
    )
    rest = f"{parties},93974DUH9,99.5,2026-03-02,09:25,2026-03-03,P"
    path.write_text("".join([f"{header}\n", *(f"{one},{rest}\n" for one in trades)]))
    return read_reports(path)
