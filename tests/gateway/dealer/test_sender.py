"""The all-day sender, against a real gateway process."""

import asyncio
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from random import Random

import pytest

from gateway.core.reference import Role
from gateway.dealer import Action, GatewayError, Login, links, paging, submit
from gateway.dealer.forwarded import take_message
from gateway.dealer.sender import open_sender
from gateway.dealer.spool_file import temp_spool
from gateway.dealer.trace.site_clock import SiteClock
from gateway.lab.corporate import EXAMPLE_BOND, FIRMS
from protocol.iso15022 import decode_mt509, split_password
from protocol.iso15022.passwords import join_password
from tests.gateway.dealer.samples import AT, codes, report, statuses
from tests.gateway.dealer.test_sending import rows
from tests.gateway.dealer.trace.samples import blotter, message, reasons
from tests.support import sites
from tests.support.ports import free_port
from tests.support.reports import PASSWORD
from tests.support.trace import FLOATER

pytestmark = pytest.mark.process


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    accounts = {"1563": (Role.PARTICIPANT, PASSWORD), "CLRG": (Role.FIRM, PASSWORD)}
    records = (sites.SECURITY, *sites.DEALERS, EXAMPLE_BOND, FLOATER, *FIRMS)
    site = sites.make_site(tmp_path_factory.mktemp("sender") / "site", accounts, records)
    with sites.GatewayProcess(site) as process:
        yield process


def login_to(gateway, user="1563"):
    return Login("127.0.0.1", gateway.ports["queue"], user, PASSWORD, gateway.site.ca_file)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def running(login, spool, **options):
    warnings = []
    async with open_sender(login, spool, warn=warnings.append, **options) as sender:
        sender.told, sender.warnings = [], warnings
        task = asyncio.create_task(sender.run(sender.told.extend))
        try:
            yield sender
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


async def take_replies(sender, count):
    found = []
    async with asyncio.timeout(20):
        while len(found) < count:
            batch = await sender.replies()
            sender.mark_delivered([position for position, _ in batch])
            found += [payload for _, payload in batch]
    return found


def test_pages_keep_each_trades_order_and_each_outcome_is_given_once(
    gateway, tmp_path, monkeypatch
):
    monkeypatch.setattr(paging, "PAGE", 4)
    monkeypatch.setattr(paging, "MOST_HELD", 8)
    steps = [(Action.INSTRUCT, 5000), (Action.MODIFY, 6000), (Action.CANCEL, 6000)]
    reports = [report(xref=f"P{n}", action=a, par=par) for n in range(15) for a, par in steps]

    async def main():
        async with running(login_to(gateway), tmp_path) as sender:
            assert sender.add(reports[:20]) == [True] * 20
            assert sender.add(reports) == [False] * 20 + [True] * 25
            await until(lambda: len(sender.told) == 45)
            assert set(statuses(sender.told)) == {"satisfactory"}
            with pytest.raises(GatewayError, match="Another watch or forward"):
                async with open_sender(login_to(gateway), tmp_path):
                    pass
        async with running(login_to(gateway), tmp_path) as sender:
            assert not any(sender.add(reports))
            beside = await submit([report(xref="BESIDE")], login_to(gateway), spool=tmp_path)
            assert statuses(beside.outcomes) == ["satisfactory"]
            await until(lambda: sender.told)
            assert [one.report.shown_xref for one in sender.told] == ["BESIDE"]
            assert not sender.warnings

    asyncio.run(main())


def test_an_outage_is_counted_and_warned_of_and_what_is_replaced_never_leaves(gateway, tmp_path):
    away = replace(login_to(gateway), port=free_port("127.0.0.1"))
    is_up, now = [], [AT + timedelta(minutes=6)]

    def connect(login, to_trace):
        return links.connect(login_to(gateway) if is_up else login, to_trace)

    async def main():
        async with running(away, tmp_path, connect=connect, clock=lambda: now[0]) as sender:
            sender.add([report(xref="O1", par=1000), report(xref="O2")])
            await until(lambda: any("is due by 09:40:00" in one for one in sender.warnings))
            backlog = sender.backlog()
            assert (backlog.waiting, backlog.seconds_to_deadline, backlog.overdue) == (2, 240, 0)
            assert backlog.oldest_seconds >= 1 and "No link" in sender.fault
            now[0] += timedelta(minutes=5)
            assert sender.backlog().overdue == 2

            mended = [report(xref="O1", par=2000)]
            options = {"spool": tmp_path, "replace_unsent": True, "timeout_seconds": 0}
            waited = await submit(mended, away, **options)
            assert "running sender carries on" in waited.fault
            is_up.append(True)
            await until(lambda: len(sender.told) == 2)
            assert codes(sender.told) == [[], []]
            assert (sender.backlog().waiting, sender.fault) == (0, None)

    asyncio.run(main())
    assert rows(gateway, "SELECT count(*) FROM journal WHERE instr(payload, '//O1')") == [(1,)]


def test_a_refused_password_is_not_tried_again_but_a_new_one_is(gateway, tmp_path):
    password, tried = [None], []

    def connect(login, to_trace):
        tried.append(login.password)
        return links.connect(login, to_trace)

    async def main():
        login = replace(login_to(gateway), password="")
        options = {"password": lambda: password[0], "connect": connect, "forwards": True}
        async with running(login, tmp_path, **options) as sender:
            await sender.forward(report(xref="PW").wire("local-secret"), False)
            await until(lambda: "not known" in (sender.fault or ""))
            password[0] = "wrong"
            await until(lambda: "refused" in sender.fault)
            password[0] = PASSWORD
            [reply] = await take_replies(sender, 1)
            assert (decode_mt509(reply).status, tried) == ("AFFM//AFFI", ["wrong", PASSWORD])
            for path in tmp_path.iterdir():
                assert not any(one.encode() in path.read_bytes() for one in (PASSWORD, "local-s"))

    asyncio.run(main())


def test_whatever_is_forwarded_reaches_upstream_as_it_came_and_in_order(gateway, tmp_path):
    first = report(xref="F1")
    sent = [
        first.wire("local").replace(b"\r\n", b"\n"),
        b"\xff\x00 not a message",
        report(xref="F2").with_reference(first.reference).wire("local"),
        report(xref="F3").wire("local").replace(b":16S:GENL", b"GENL"),
        b"local\r\n1563\r\n515/000/GSCC\r\nNSCCREGO" + report(xref="F4").wire()[40:],
    ]
    [(before,)] = rows(gateway, "SELECT coalesce(max(id), 0) FROM journal")

    async def main():
        async with running(login_to(gateway), tmp_path, forwards=True) as sender:
            await asyncio.gather(*(sender.forward(one, False) for one in (*sent, sent[0])))
            replies = await take_replies(sender, 5)
            await sender.forward(sent[2], False)
            assert await take_replies(sender, 1) == [replies[2]]
            await until(lambda: not sender.spool.untold_ids(0, 1))
            return [decode_mt509(one).status for one in replies]

    good, bad = "AFFM//AFFI", "IPRC//REJT"
    assert asyncio.run(main()) == [good, bad, good, bad, good]
    journal = rows(gateway, f"SELECT payload FROM journal WHERE id > {before} ORDER BY id")
    assert [one.lstrip() for (one,) in journal] == [split_password(one)[1].lstrip() for one in sent]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (b"old         1563    515/000/GSCCNSCCREGO\r\n:", b"new         1563    515/000/GSCC"),
        (b"\xef\xbb\xbf\nold         1563    515/000/GSCC", b"\xef\xbb\xbf\nnew         1563    5"),
        (b"older\r\n1563\r\n515/000/GSCC\r\nNSCCREGO\r\n:", b"new  \r\n1563\r\n515/000/GSCC"),
        (b"\n1563\n515/000/GSCC\nNSCCREGO\n:", b"new\n1563\n515/000/GSCC"),
        (b":16R:GENL\n", b":16R:GENL\n"),
    ],
)
def test_a_password_goes_back_where_it_was(given, expected):
    assert join_password(split_password(given)[1], b"new").startswith(expected)


@pytest.mark.parametrize("to_trace", [False, True])
def test_no_damage_keeps_a_message_from_being_spooled_sent_and_pruned(to_trace):
    random, day = Random(1), AT.date()
    whole = [message(1) if to_trace else report().wire("secret"), report().wire("secret")]
    with temp_spool() as spool:
        for _ in range(120):
            data, at = bytearray(random.choice(whole)), random.randrange(40, 700)
            data[at : at + random.choice((0, 1, 9, 900))] = random.choice(
                (b"", b"9", b"\xff", b"\n")
            )
            take_message(spool, bytes(data), to_trace, False, day)
        entries = spool.untold(but_for=())
        for entry in entries:
            entry.message = entry.report.payload if to_trace else None
            assert entry.names().holds and b"secret" not in entry.wire("")
            spool.save_pre_send(entry) if to_trace else None
            entry.state = entry.state.FINAL
        spool.save(entries)
        spool.mark_told(entries, 0, day)
        spool.prune_reports(day + timedelta(days=800))
        assert len(entries) > 50 and not spool.latest()


def test_a_firm_goes_on_past_the_wrong_systems_file_and_the_turn_of_the_day(
    gateway, tmp_path, monkeypatch
):
    monkeypatch.setattr(paging, "_TIME_KEEPS_SECONDS", 0.05)

    async def main():
        async with running(login_to(gateway, "CLRG"), tmp_path / "spool") as sender:
            sender.add([report(xref="ASTRAY")])
            await until(lambda: sender.told)
            assert "participant's account" in sender.told.pop().note
            sender.add(blotter(tmp_path, {"reference": "D1"}, {"reference": "D2"}))
            with pytest.raises(GatewayError, match="different accounts"):
                sender.add([report(xref="ASTRAY")])
            await until(lambda: len(sender.told) == 2)
            await asyncio.to_thread(gateway.move_clock, "2026-03-03T09:30:00")
            await asyncio.sleep(0.05)
            sender.add(blotter(tmp_path, {"reference": "D3", "trade_date": "2026-03-03"}))
            await until(lambda: len(sender.told) == 3)
            assert reasons(sender.told) == ["satisfactory"] * 3
            assert [(one.sequence, one.note) for one in sender.told[1:]] == [(2, None), (1, None)]

    asyncio.run(main())


def test_a_forwarded_trace_entry_is_neither_doubled_nor_misdated_and_that_is_said():
    warnings, now = [], [AT]
    with temp_spool() as spool:
        take_message(spool, message(1), True, False, AT.date())
        site = SiteClock(spool, lambda: now[0])
        exchange = paging.PagedExchange(spool, site, True, 0, warnings.append, False)
        exchange.connected(0)
        assert len(exchange.take_due(10, None)) == 1
        take_message(spool, message(2, reference="NEXT"), True, False, AT.date())
        now[0] += timedelta(days=1)
        exchange.connected(20)
        assert not exchange.take_due(30, None)
        exchange.hear(30, False, [])
        backlog = spool.backlog(now[0])
    assert (backlog.in_doubt, backlog.withheld, backlog.waiting) == (1, 1, 0)
    assert [one.split(".")[0].partition(" is ")[2] for one in warnings] == ["in doubt", "withheld"]
