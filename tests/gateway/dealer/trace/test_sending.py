"""Against a real gateway process, whose clock only moves on. Each test takes the next days."""

import asyncio
import csv
import io
import re
from datetime import date, datetime
from random import Random

import pytest
from msgspec import structs

from gateway import dealer
from gateway.dealer import GatewayError, Login, TraceReport, read_reports
from gateway.dealer.links.mqtt import MqttLink
from gateway.dealer.spool import Spool
from gateway.reporting.overlay_state import RESEND
from gateway.store.trace import TRADE
from protocol import BusinessCalendar
from tests.gateway.dealer.samples import report, run
from tests.gateway.dealer.test_sending import count, rows
from tests.gateway.dealer.trace.samples import BLOTTER, blotter, message, reasons
from tests.support.mosquitto import ShippedMosquitto
from tests.support.sites import GatewayProcess, copy_site, wait_for
from tests.support.trace import PASSWORD, firm_client

GOOD = "satisfactory"


class Firms:
    """The firms' side of a gateway."""

    def __init__(self, gateway, folder):
        self.gateway, self.folder, self.port = gateway, folder, gateway.ports["queue"]
        self.day = date(2026, 3, 2)

    def next_day(self):
        self.day = BusinessCalendar().add(self.day, 1)
        self.gateway.move_clock(f"{self.day}T09:30:00")

    def login(self, user, password=PASSWORD):
        return Login("127.0.0.1", self.port, user, password, self.gateway.site.ca_file)

    def options(self, user):
        where = ["--host", "127.0.0.1", "--port", self.port, "--ca", self.gateway.site.ca_file]
        return [*where, "--user", user, "--spool", self.folder / user]

    def submitting(self, reports, user="CLRG", **options):
        options = {"spool": self.folder / user, "quiet_seconds": 0.1} | options
        return dealer.submit(reports, self.login(user), **options)

    def submit(self, reports, **options):
        return asyncio.run(self.submitting(reports, **options)).outcomes

    def rows(self, *changes, name="blotter.csv"):
        return blotter(self.folder, *({"trade_date": self.day} | one for one in changes), name=name)

    def trades(self):
        query = "SELECT body FROM trace_trades ORDER BY control_number"
        return [TRADE.decode(body) for (body,) in rows(self.gateway, query)]

    def image(self, user):
        # The gateway's queue is the only sure sign that every reply has been taken.
        waiting = f"SELECT 1 FROM waiting WHERE account = '{user}'"
        while True:
            spool = self.folder / user
            collection = dealer.collect_image(self.login(user), spool=spool, idle_seconds=0.1)
            was_empty = not rows(self.gateway, waiting)
            image = asyncio.run(collection)
            if was_empty or not rows(self.gateway, waiting):
                return image


@pytest.fixture(scope="module")
def firms(firms_site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("firms")
    with GatewayProcess(copy_site(firms_site, folder / "site")) as gateway:
        yield Firms(gateway, folder)
    assert gateway.faults() == []


@pytest.mark.process
def test_the_sample_is_reported_once_and_the_contra_keeps_what_is_alleged(firms):
    given = ("submit", BLOTTER, *firms.options("CLRG"))
    for more in ((), ("--new-reference",), ("--spool", firms.folder / "lost")):
        result = run(*given, *more, password=PASSWORD)
        assert (result.exit_code, result.stdout.count(GOOD)) == (0, 7)
    assert len(firms.trades()) == 6

    own = firms.rows({"rpid": "DLRX", "cpid": "C"})
    for host_time in (datetime(2026, 3, 1), datetime(2026, 3, 3)):
        # Behind the gateway's date, or ahead of it. The first run reaches nobody.
        options = {"clock": lambda at=host_time: at, "spool": firms.folder / f"{host_time:%d}"}
        early = TraceReport(message(host_time.day + 10, rpid="CORA", cpid="C", side="X"))
        with pytest.raises(GatewayError, match="was refused"):
            asyncio.run(dealer.submit([early], firms.login("CORA", "wrong"), **options))
        assert reasons(firms.submit([], user="CORA", **options)) == ["INVALID SIDE"]
    assert reasons(firms.submit(own, user="DLRX", clock=lambda: host_time)) == [GOOD]
    assert firms.trades()[-1].text.as_of == ""
    idle = ("--idle-seconds", 0.1)
    assert (
        run("replies", *firms.options("DLRX"), *idle, password=PASSWORD).stdout.count("BCAL") == 2
    )
    printed = run("image", *firms.options("DLRX"), *idle, password=PASSWORD).stdout
    found = [
        (one["role"], one["reference"], one["price"])
        for one in csv.DictReader(io.StringIO(printed))
    ]
    assert found == [("contra", "", "98"), ("contra", "", "98.375"), ("reporting", "R1", "99.5")]

    sent = [*read_reports(BLOTTER), *firms.rows({"reference": "C1001"})]
    checked = dealer.check(sent, site=firms.gateway.site.folder).outcomes
    assert reasons(checked) == [GOOD] * 7 + ["ALREADY REPORTED"]
    assert [one.note for one in checked[:7]] == [RESEND] * 7
    out = firms.folder / "out"
    built = run("build", BLOTTER, "--site", firms.gateway.site.folder, "--output", out)
    assert (built.exit_code, out.exists()) == (1, False)
    assert "the site has accepted" in built.stderr
    with pytest.raises(GatewayError, match="use a participant's account"):
        firms.submit([report()])


@pytest.mark.process
def test_twins_rejects_and_used_numbers_each_find_their_own_answer(firms):
    firms.next_day()
    texts = [message(1), message(2), message(3, side="X"), message(2, memo="OTHER"), message(4)]
    reports = [*map(TraceReport, texts)]
    outcomes = firms.submit(reports)
    used = "SEQUENCE NUMBER 0002 ALREADY USED: NEXT IS 0004"
    assert reasons(outcomes) == [GOOD, GOOD, "INVALID SIDE", used, GOOD]
    numbers = [str(one.control_number) for one in firms.trades()[-3:]]
    assert [one.control_number for one in outcomes if one.control_number] == numbers

    again = firms.submit([one.with_new_reference() for one in reports])
    assert reasons(again) == [GOOD, GOOD, "INVALID SIDE", GOOD, GOOD]
    assert [one.sequence for one in again] == [1, 2, 5, 6, 4]

    assert reasons(firms.submit(firms.rows({}))) == [GOOD]
    assert reasons(firms.submit(firms.rows({"price": "98"}))) == ["ALREADY REPORTED"]

    wrong, cancel = {"reference": "R2", "price": "900"}, {"reference": "R2", "action": "Cancel"}
    assert reasons(firms.submit(firms.rows(wrong, cancel))) == [
        "PRICE OUT OF RANGE",
        "NO SUCH TRADE",
    ]
    assert reasons(firms.submit(firms.rows(wrong | {"price": "99"}, cancel))) == [GOOD, GOOD]


@pytest.mark.process
def test_nothing_of_yesterday_is_decided_twice_or_as_todays(firms, monkeypatch):
    firms.next_day()
    monday, before = firms.day, len(firms.trades())
    decided, lost, unsent = (
        firms.rows({"reference": name, "volume": ord(name)}, name=name) for name in "ABC"
    )
    undated = [TraceReport(message(50, reference="D"))]

    def crash(*_):
        raise OSError("the host went down")

    def crash_on_a_reply(self, payloads):
        if list(payloads):
            crash()

    with monkeypatch.context() as patch:
        patch.setattr(Spool, "keep", crash_on_a_reply)
        with pytest.raises(OSError, match="went down"):
            firms.submit(decided)
        send = MqttLink.send
        patch.setattr(Spool, "keep", lambda *_: None)
        patch.setattr(MqttLink, "acknowledge", lambda *_: None)
        patch.setattr(
            MqttLink, "send", lambda *given: send(*given) if given[2][-1:] == b"1" else crash()
        )
        with pytest.raises(OSError, match="went down"):
            firms.submit(lost)
    wrong = firms.login("CLRG", "wrong")
    with pytest.raises(GatewayError, match="was refused"):
        asyncio.run(dealer.submit(unsent + undated, wrong, spool=firms.folder / "CLRG"))

    firms.next_day()
    outcomes = firms.submit([], quiet_seconds=0.3)
    assert reasons(outcomes) == [GOOD, "IN DOUBT", GOOD, "SPOOLED ON ANOTHER DAY"]
    assert (outcomes[1].status, outcomes[2].sequence) == ("unanswered", 1)
    afresh = [one.with_new_reference() for one in decided + lost + undated]
    assert reasons(firms.submit(afresh)) == [GOOD, GOOD, "SPOOLED ON ANOTHER DAY"]
    made = [(t.text.reference, t.text.as_of, t.executed.date()) for t in firms.trades()[before:]]
    assert made == [("A", "", monday), ("C", "Y", monday), ("B", "Y", monday)]

    old = {"reference": "A", "volume": ord("A"), "trade_date": monday}
    late = firms.rows(
        old | {"action": "Cancel"}, old | {"action": "Reversal"}, old | {"price": "98"}
    )
    assert reasons(firms.submit(late)) == ["ENTERED ON AN EARLIER DAY", GOOD, GOOD]
    assert firms.trades()[before].status == "reversed"


def random_rows(random, firm, other, day, earlier):
    """Return a blotter's rows, and the trades that stand at its end. It reverses some `earlier`."""
    found, open_trades = [], []
    for number in range(50):
        kind = random.choice(["new"] * 5 + ["modify", "modify", "cancel", "reverse", "bad"])
        if kind in ("modify", "cancel") and open_trades:
            row = open_trades.pop(random.randrange(len(open_trades)))
            if kind == "modify":
                open_trades.append(row := row | {"volume": row["volume"] + 1})
            found.append(row | {"action": kind})
        elif kind == "reverse" and earlier:
            found.append(earlier.pop(random.randrange(len(earlier))) | {"action": "reversal"})
        else:
            row = {"reference": f"T{number}", "rpid": firm, "trade_date": day, "memo": ""}
            row |= {"side": random.choice("BS"), "volume": random.randint(1, 500)}
            parties = [{"cpid": other}, {"cpid": "C"}, {"cpid": other, "cpgu": "CORA"}]
            if firm == "CLRG":
                agu = {"cpid": firm, "cpgu": "CORB", "agu": "Y", "side": "S"}
                parties[2:] = [{"cpid": other, "rpgu": "CORA"}, agu, agu | {"rpgu": "CORA"}]
            row |= random.choice(parties)
            if kind == "bad":
                row |= random.choice([{"symbol": "NONE.GA"}, {"cpid": "NONE"}, {"price": "900"}])
                row["memo"] = "BAD"
            else:
                open_trades.append(row)
            found.append(row)
    return found, open_trades


@pytest.mark.process
def test_both_images_equal_the_gateways_trades_after_a_random_day_with_a_sigkill(
    firms, monkeypatch
):
    random, gateway, open_trades = Random(8), firms.gateway, {"CLRG": [], "DLRX": []}

    keep, replies, killed = Spool.keep, [], asyncio.Event()

    def kill_midway(spool, payloads):
        """Between a reply's arrival and its acknowledgement, with more on their way."""
        replies.extend(payloads := list(payloads))
        if sum(b"BCEN" in one for one in replies) > 10 and not killed.is_set():
            gateway.kill()
            killed.set()
        keep(spool, payloads)

    async def restart(start):
        await asyncio.wait_for(killed.wait(), 60)
        decided = count(gateway, "journal") - start
        await asyncio.to_thread(gateway.start)
        return decided

    async def trade_a_day(with_a_kill):
        runs, wanted = [], []
        for firm, other in (("CLRG", "DLRX"), ("DLRX", "CLRG")):
            made, open_trades[firm] = random_rows(random, firm, other, firms.day, open_trades[firm])
            reports = [*firms.rows(*made, name=f"{firm}.csv"), TraceReport(b"\xff not a message")]
            runs.append(firms.submitting(reports, firm))
            wanted.append([row["memo"] != "BAD" for row in made] + [False])
        if with_a_kill:
            monkeypatch.setattr(Spool, "keep", kill_midway)
            runs.append(restart(count(gateway, "journal")))
        results = await asyncio.gather(*runs)
        assert [[one.status == GOOD for one in each.outcomes] for each in results[:2]] == wanted
        assert not with_a_kill or results[2] < 100
        return [one for each in results[:2] for one in each.outcomes if one.status == GOOD]

    before, accepted = len(firms.trades()), []
    for with_a_kill in (False, True):
        firms.next_day()
        accepted += asyncio.run(trade_a_day(with_a_kill))
    trades = firms.trades()
    makers = [one for one in accepted if one.report.content.action != "cancel"]
    assert sorted(int(one.control_number) for one in makers) == [
        one.control_number for one in trades[before:]
    ]
    assert {one.status for one in trades[before:]} == {"open", "cancelled", "replaced", "reversed"}

    for firm in open_trades:
        expected = []
        for one in trades:
            status, text = one.status.value, one.text
            if firm == text.cpid != text.rpid:
                text = structs.replace(text, reference="", memo="")
            if firm in (text.rpid, text.cpid):
                expected.append((str(one.control_number), status, text, one.append_modifier))
        image = firms.image(firm)
        found = [(t.control_number, t.status, t.text, t.append_modifier) for t in image.trades()]
        assert (found, image.missing()) == (expected, [])


@pytest.mark.process
def test_it_all_works_through_a_broker(firms_site, tmp_path):
    site, passwords = (
        copy_site(firms_site, tmp_path / "site"),
        dict.fromkeys(("CLRG", "DLRX"), PASSWORD),
    )
    with (
        ShippedMosquitto(tmp_path / "broker", site, passwords) as broker,
        GatewayProcess(site, *broker.settings(*passwords)) as gateway,
    ):
        wait_for(lambda: len(gateway.events("bridge connected")) == 2, "the bridge")
        firms = Firms(gateway, tmp_path)
        firms.port = broker.port
        outcomes = firms.submit([*read_reports(BLOTTER), TraceReport(message(8, side="X"))])
        assert reasons(outcomes) == [GOOD] * 7 + ["INVALID SIDE"]
        alleged = wait_for(lambda: firms.image("DLRX").trades()[2:], "the contra's replies")
        assert [(one.status, one.replaces) for one in alleged] == [
            ("open", outcomes[2].control_number)
        ]

        # The broker keeps the answer to somebody's question, which is stale by the next run.
        asker = firm_client(broker, "CLRG")
        asker.subscribe(topic="trace/CLRG/receipts")
        asker.put(b"time? old")
        wait_for(lambda: re.fullmatch(rb"time 2026-03-02T[0-9:]{8} old", asker.take()[0]), "it")
        firms.next_day()
        assert reasons(firms.submit([TraceReport(message(9)), *firms.rows({})])) == [GOOD] * 2
        assert [(t.text.as_of, t.executed.date()) for t in firms.trades()[6:]] == [
            ("", firms.day)
        ] * 2
