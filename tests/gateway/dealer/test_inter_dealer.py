import asyncio
from decimal import Decimal

from gateway.dealer import Action, Capacity, Kind, Side, check, submit
from tests.gateway.dealer.samples import AT, codes, report, statuses
from tests.gateway.dealer.test_sending import login_to

PRINCIPAL = {"capacity": Capacity.PRINCIPAL, "commission": None}
STREET = PRINCIPAL | {
    "kind": Kind.INTER_DEALER,
    "contra_participant": "1511",
    "contra_dealer": "WXYZ",
    "settlement_amount": Decimal("10036.11"),
    "accrued_interest": Decimal("86.11"),
}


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
