"""Which account a reply from a shared queue goes to."""

from contextlib import ExitStack, closing
from datetime import date

import pytest

from gateway.dealer.forwarded import take_message
from gateway.dealer.machine.states import Event
from gateway.dealer.spool_file import open_spool
from gateway.dealer.spool_reader import SpoolReader
from gateway.dealer.trace.pre_send import PreSend
from gateway.server.forward.routing import account_for
from tests.support import trace
from tests.support.clients import queue_client
from tests.support.forwarding import ForwardProcess
from tests.support.reports import PASSWORD
from tests.support.rig import mt515
from tests.support.sites import ACCOUNTS, gateway_command, wait_for

DAY = date(2026, 3, 2)
ENTRY = trace.wrap(trace.entry(), 1, "XYZA")
CANCEL = trace.wrap(trace.cancel("1000000001"), 2, "XYZA")
SENT = {
    "1563": [mt515(seme="SAME", xref="A"), mt515(seme="BOTH", xref="B")],
    "1511": [mt515("1511", seme="SAME", xref="A")],
    "SB01": [
        mt515("SB01", seme="ITS", xref="C"),
        mt515("SB01", seme="BOTH", xref="D"),
        mt515("SB01", sender="2222", seme="CLIENT", xref="E"),
    ],
    "BURO": [ENTRY, CANCEL],
    "XYZA": [],
    "ABCD": [],
}


def reply(receiver, *fields, kind="509"):
    lines = [f"{'':12}NSCCTRRS{kind}/000/GSCC{receiver:8}", ":16R:GENL", *fields, ":16S:GENL", "-"]
    return "\r\n".join(lines).encode()


def notice(mpid, kind, **changes):
    lines = trace.trade_lines("1000000001T", 2, trace.CLEAN | changes)
    return "\r\n".join([f"OTHER {mpid}", kind, *lines, ""]).encode()


@pytest.fixture(scope="module")
def spools(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spools")
    for account, payloads in SENT.items():
        with open_spool(folder / account, f"{account}@broker:1") as spool, spool.transaction():
            for payload in payloads:
                take_message(spool, payload, account == "BURO", False, DAY)
            for entry in spool.untold(()):
                assert account != "BURO" or PreSend(spool, lambda: DAY).ready(entry)
                entry.move(Event.SEND)
                spool.save([entry])
    with ExitStack() as stack:
        readers = {one: SpoolReader(folder / one / "spool.db") for one in SENT}
        yield {one: stack.enter_context(closing(reader)) for one, reader in readers.items()}


@pytest.mark.parametrize(
    ("payload", "account"),
    [
        (reply("1563", ":20C::RELA//SAME"), "1563"),
        (reply("1511", ":20C::RELA//SAME"), "1511"),
        (reply("1563", ":20C::RELA//ITS"), "SB01"),
        (reply("1563", ":20C::MAST//D", ":20C::RELA//BOTH"), "SB01"),
        (reply("1563", ":20C::RELA//BOTH"), None),
        (reply("1563", ":20C::MAST//C", kind="518"), "SB01"),
        (reply("1563", kind="599"), "1563"),
        (reply("2222", kind="518"), "SB01"),
        (reply("9999", ":20C::RELA//SAME"), None),
        (b"not a message", None),
        (notice("XYZA", "BCEN"), "BURO"),
        (notice("XYZA", "BCEN", reference="OTHER"), "XYZA"),
        (notice("ABCD", "BCAL"), "ABCD"),
        (notice("WXYZ", "BCAL"), None),
        (b"OTHER XYZA\r\nBCAN\r\nREF-1               1000000001\r\n", "BURO"),
        (b"OTHER ABCD\r\nBCAN\r\n                    1000000001\r\n", "ABCD"),
        (b"XYZA\r\nSTATUS H\r\nREJ - BAD\r\nNY01 09:30:00\r\n" + ENTRY + b"\r\n", "BURO"),
    ],
)
def test_a_reply_goes_to_whoever_sent_its_report_or_else_to_its_addressee(spools, payload, account):
    assert account_for(payload, spools) == account


def test_accounts_share_a_brokers_queues(rabbitmq, new_site, tmp_path):
    broker, theirs = rabbitmq.broker(), "nscc-pw-sb01"
    (tmp_path / "SB01").write_text(theirs)
    with ForwardProcess(new_site, *rabbitmq.options(broker), "--password-dir", tmp_path) as site:
        own, bureau = (queue_client(site, name, subscribe=1) for name in ("1563", "SB01"))
        reports = [mt515(seme="OWN"), mt515("SB01", seme="ITS", xref="X2")]
        own.put(reports[0])
        bureau.put(reports[1])
        for name in ("1563", "SB01"):
            wait_for(lambda n=name: site.metric("rtrs_forward_unanswered", account=n), "the put")
        expected = {reports[0], theirs.encode() + reports[1][12:]}
        assert set(rabbitmq.drain(broker.send_to)) == expected

        to_own = [reply("1563", ":20C::RELA//OWN"), reply("1563", kind="599")]
        to_bureau, stray = reply("1563", ":20C::RELA//ITS"), reply("9999")
        rabbitmq.put(broker.replies_from, stray, stray, reports[0], to_bureau, *to_own)
        assert (own.take(2), bureau.take()) == (to_own, [to_bureau])
        wait_for(lambda: site.metric("rtrs_forward_unrouted_replies") == 2, "the strays")
        status = gateway_command("status", new_site.folder)
        assert status.returncode == 1 and "fit no account: 2." in status.stdout
        assert site.stop() == 0
    kept = {one.read_bytes() for one in new_site.unrouted.iterdir()}
    assert kept == {stray, b" " * 12 + reports[0][12:]}
    assert rabbitmq.drain(broker.replies_from) == []
    assert site.faults() == []
    files = [site.log_file, *filter(lambda one: one.is_file(), new_site.folder.rglob("*"))]
    for password in (PASSWORD, ACCOUNTS["SB01"][1], theirs, rabbitmq.password):
        assert not [one for one in files if password.encode() in one.read_bytes()]
