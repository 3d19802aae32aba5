import pytest

from tests.gateway.dealer.desk.desks import Desk, picked
from tests.gateway.dealer.trace.conftest import firms_site
from tests.gateway.dealer.trace.samples import ROW
from tests.support.sites import GatewayProcess, copy_site
from tests.support.trace import PASSWORD

__all__ = ["firms_site"]


@pytest.mark.process
def test_a_corporate_trade_is_amended_and_cancelled_on_its_day_alone(firms_site, tmp_path):
    with GatewayProcess(copy_site(firms_site, tmp_path / "site")) as gateway:
        desk = Desk(gateway, tmp_path, "CLRG", PASSWORD, ROW)
        old = desk.blotter(
            {"reference": "R1"},
            {"reference": "R2", "trade_time": "09:00:00"},
            {"reference": "R3", "symbol": "NOSUCH"},
        )
        desk.send("submit", old)
        for setting in ("par=50000", "volume=50", "volume=100", "volume=50"):
            assert desk.amend("R1", setting).exit_code == 0
        assert "cannot change the rpid" in desk.amend("R1", "rpid=DLRX").stderr
        assert "no trade stands" in desk.send("cancel", "R3").stderr
        assert [desk.send("cancel", "R2").exit_code for _ in range(2)] == [0, 0]
        desk.send("submit", old)
        assert picked(desk.ask("status")[1], "state", "xref") == [("to be mended", "R3")]
        desk.submit({"reference": "R3"})
        assert desk.ask("status")[:2] == (0, [])
        assert picked(desk.ask("timeliness")[1], "xref", "action", "late", "corrected") == [
            ("R1", "new", "no", ""),
            ("R2", "new", "yes", ""),
            ("R3", "new", "", "yes"),
            *[("R1", "modify", "", "")] * 3,
            ("R2", "cancel", "", ""),
            ("R3", "new", "no", ""),
        ]
        image = desk.image()
        assert picked(image, "reference", "volume") == [("R1", "50"), ("R3", "100")]

        gateway.move_clock("2026-03-03T09:30:00")
        refused = desk.send("cancel", "R1")
        assert (refused.exit_code, "eversal" in refused.stdout) == (1, True)
        assert picked(desk.ask("status")[1], "state", "xref") == [("to be mended", "R1")]
        desk.submit({"reference": "R1", "volume": "50", "action": "Reversal"})
        assert desk.ask("status")[:2] == (0, [])
