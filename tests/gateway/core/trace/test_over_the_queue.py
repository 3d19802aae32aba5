"""One real gateway for the scripts, and one for the commands and the bridge."""

import json
from datetime import datetime
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli.main import main
from gateway.core.inputs import AddAccount
from gateway.core.reference import Account, Role
from gateway.engine.payloads import make_ctci_report
from gateway.net.accounts import hash_password
from gateway.server.commands import commands_for, import_records
from protocol import ctci, mqtt
from tests.scripts import test_scripts
from tests.support.corporate_market import CorporateMarket
from tests.support.mosquitto import ShippedMosquitto
from tests.support.sites import MONDAY, GatewayProcess, copy_site, wait_for
from tests.support.trace import (
    ACCOUNT_NAMES,
    BOND,
    PASSWORD,
    TRACE_RECORDS,
    cancel,
    entry,
    firm_client,
    no_was,
    wrap,
)

SCRIPTS = sorted((Path(test_scripts.__file__).parent / "trace").glob("*.script"))


@pytest.fixture(scope="module")
def model(model_site, tmp_path_factory):
    site = copy_site(model_site, tmp_path_factory.mktemp("trace") / "site")
    import_records(site, TRACE_RECORDS)
    password_hash = hash_password(PASSWORD, Role.FIRM)
    with commands_for(site) as run:
        for name in ACCOUNT_NAMES:
            run(AddAccount(Account(name, Role.FIRM, password_hash, 2**32)))
    return site


@pytest.fixture
def new_site(model, tmp_path):
    return copy_site(model, tmp_path / "site")


def command(*words, status=0):
    result = CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_the_scripts(serve):
    """They are one firm's two days, so they run in order."""
    gateway, clients = serve("limits.ctci_characters=2000"), {}
    assert len(SCRIPTS) == 6
    for script in SCRIPTS:
        for where, verb, who, lines in test_scripts.read_steps(script):
            if verb == "clock":
                gateway.move_clock(who)
                continue
            client = clients[who] = clients.get(who) or firm_client(gateway, who)
            if verb == "send":
                client.put("\r\n".join(lines).encode())
            else:
                assert client.take()[0].decode().split("\r\n") == [*lines, ""], where
    wait_for(
        lambda: not any(gateway.metric("rtrs_replies_waiting", account=a) for a in ACCOUNT_NAMES),
        "every reply to be taken",
    )
    assert gateway.metric("rtrs_trace_sequence_gaps_total") == 0
    assert clients["XYZA"].subscribe(1, "rtrs/XYZA/replies") == mqtt.SUBSCRIPTION_REFUSED
    assert clients["XYZA"].subscribe(1, "trace/ABCD/replies") == mqtt.SUBSCRIPTION_REFUSED

    clients["XYZA"].put((wrap(entry(), 50) + b" /").ljust(2000, b"x"), b"x" * 2001)
    (gap,) = gateway.events("sequence gap")
    assert (gap["user"], gap["sequence"]) == ("XYZA", 50)
    assert gateway.refusals("payload_size") == 1
    assert b"LONGER THAN 2000 CHARACTERS" in clients["XYZA"].take(2)[1]

    # A connection that outlasts the day is told of the next.
    firm = clients["XYZA"]
    firm.subscribe(topic="trace/XYZA/receipts")
    assert [line[:15] for line in firm.take(2)] == [b"direct", b"time 2026-03-03"]
    gateway.move_clock("2026-03-04T09:30:00")
    firm.put(b"x")
    assert b"time 2026-03-04" in [line[:15] for line in firm.take(2)]


@pytest.mark.process
def test_a_bridged_firm_and_the_operators_commands(new_site, tmp_path):
    site = new_site.folder
    broker = ShippedMosquitto(tmp_path / "broker", new_site, {"XYZA": PASSWORD, "ABCD": PASSWORD})
    with broker, GatewayProcess(new_site, *broker.settings("XYZA")) as gateway:
        wait_for(lambda: gateway.metric("rtrs_bridge_connected"), "the bridge")
        # The broker's access list keeps one firm from sending as another.
        other = firm_client(broker, "ABCD", subscribe=False)
        other.user = "XYZA"
        other.put(wrap(entry(reference="NOT OURS"), 1))
        firm, contra = firm_client(broker, "XYZA"), firm_client(gateway, "ABCD")
        firm.subscribe(topic="trace/XYZA/receipts")
        firm.put(wrap(entry(), 1))
        acknowledgment, receipt = firm.take(2)
        assert ctci.decode_reply(acknowledgment).trade.reference == "REF-1"
        assert receipt == b"stored 0001"

        gateway.move_clock("2026-03-02T10:00:00")
        texts = [no_was("1000000001", side="B"), entry(side="X"), cancel("1000000002")]
        firm.put(*(wrap(text, n) for n, text in enumerate(texts + [entry()] * 210, 2)))
        first = contra.take(213)
        wait_for(lambda: not gateway.metric("rtrs_replies_waiting", account="ABCD"), "the acks")

        assert "213 messages for ABCD" in command("trace", "retransmit", site, "abcd")
        assert contra.take(213, acknowledge=False) == first
        command("trace", "retransmit", site, "ABCD", "--to", "09:59:59")
        command("trace", "retransmit", site, "ABCD", "--from", "10:00", "--type", "BCAN")
        assert contra.take(2) == [first[0], first[2]]
        assert "Queued 0" in command("trace", "retransmit", site, "ABCD", "--trades", "as-of")
        assert gateway.faults() == []

    to = ("trace", "retransmit", site, "XYZA", "--address")
    assert "may not see" in command(*to, "ABCD", status=1)
    assert "Queued 1 message for BURO" in command(*to, "BURO", "--type", "bcan")
    assert "Queued 0" in command(*to, "BURO", "--type", "rej")  # its echo may be a contra's secret
    assert "no firm's account" in command("trace", "retransmit", site, "1563", status=1)
    assert command("trace", "prices", site, "--format", "csv").split()[1] == (
        f"{BOND.cusip},ACME.GA,100.000000,09:25:00,100.000000,100.000000,210,Y"
    )
    assert "no sale" in command("trace", "prices", site, "--date", "2026-03-03")

    def audit(*words):
        return [*map(json.loads, command("audit", site, "--format", "json", *words).splitlines())]

    life = audit("--control-number", 1000000001)
    assert [one["record"] for one in life] == ["entry", "no/was", "cancel"]
    assert life == audit("--cusip", BOND.cusip, "--dealer", "XYZA", "--outcome", "applied")[:3]
    assert [one["codes"] for one in audit("--outcome", "rejected")] == [["INVALID SIDE"]]
    command("verify", site)


def test_the_generators_entries_are_all_accepted(rig):
    now = datetime.fromisoformat(MONDAY)
    market = CorporateMarket(3, now.date())
    rig.load(*market.bonds, *market.firms)
    rig.run(*(AddAccount(Account(firm.mpid, Role.FIRM, "", 0)) for firm in market.firms))
    entries = [market.entry(now) for _ in range(500)]
    rig.run(*(make_ctci_report(account, b"", payload) for account, payload in entries))
    assert rig.rows("SELECT count(*) FROM trace_trades") == [(500,)]
