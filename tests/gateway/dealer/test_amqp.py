"""`rtrs-dealer` over AMQP, with RabbitMQ, and our own core in the place of NSCC and TRACE."""

import asyncio
import json
import os
import sys
from contextlib import closing

import pytest

from gateway.dealer import Action, Status, read_reports
from gateway.dealer.entries import Entry
from gateway.dealer.links import amqp, amqp_login, connect_broker
from gateway.dealer.machine import outbox
from gateway.lab.nscc.programs import Program
from protocol.iso15022 import decode_mt515
from tests.gateway.dealer.desk.desks import picked
from tests.gateway.dealer.nscc_simulation import NsccSimulation
from tests.gateway.dealer.samples import STREET, report, run
from tests.gateway.dealer.trace.samples import write_blotter
from tests.gateway.dealer.watch.samples import HEADER, row
from tests.support.proxy import Proxy
from tests.support.rabbitmq import SMALL_QUEUE
from tests.support.reports import PASSWORD
from tests.support.sites import wait_for

PATIENT = ("--timeout", 30)  # for a run that its replies end


@pytest.fixture
def nscc(tmp_path):
    """Gives the replies to some messages. It does not know a resend."""

    def answer(*payloads):
        far_end.waiting.clear()
        for payload in payloads:
            far_end.decide(payload)
        return list(far_end.waiting)

    with closing(NsccSimulation(0, tmp_path)) as far_end:
        yield answer


@pytest.fixture
def messages(tmp_path):
    def write(*reports):
        (path := tmp_path / "reports.txt").write_bytes(b"\r\n".join(one.wire() for one in reports))
        return path

    return write


@pytest.fixture
def falling(rabbitmq, monkeypatch):
    """A broker whose answers are lost from the first put on, and whose link then falls."""
    monkeypatch.setattr(outbox, "LISTEN_SECONDS", 0)
    send = amqp.AmqpLink.send

    def send_and_hear_nothing(link, *given):
        proxy.drops_answers = True
        monkeypatch.setattr(amqp.AmqpLink, "send", send)
        send(link, *given)
        asyncio.get_running_loop().call_later(0.5, link._writer.transport.abort)

    monkeypatch.setattr(amqp.AmqpLink, "send", send_and_hear_nothing)
    with closing(Proxy(("127.0.0.1", rabbitmq.port))) as proxy:
        yield rabbitmq.broker(url=f"amqps://firm@127.0.0.1:{proxy.port}"), proxy


def submit(rabbitmq, broker, *more, user="1563"):
    options = (*rabbitmq.options(broker), "--user", user, "--format", "json", "--timeout", 0.05)
    result = run("submit", *options, *more)
    return result, [json.loads(line) for line in result.stdout.splitlines()]


def test_an_accepted_put_waits_for_its_reply_and_never_goes_again(
    rabbitmq, nscc, messages, tmp_path
):
    broker, reports = rabbitmq.broker(), [report(xref=xref) for xref in "ABC"]
    given = (messages(*reports), "--spool", tmp_path / "spool")
    for _ in range(2):
        result, outcomes = submit(rabbitmq, broker, *given)
        assert (result.exit_code, {one["outcome"] for one in outcomes}) == (1, {"unanswered"})
        assert "never sent again" in outcomes[0]["note"]
    sent = rabbitmq.drain(broker.send_to)
    assert sent == [one.wire(PASSWORD) for one in reports]

    [advice] = nscc(report(xref="OTHER").wire())
    rabbitmq.put(broker.replies_from, advice, *nscc(*sent))
    assert submit(rabbitmq, broker, *given, *PATIENT)[0].exit_code == 0
    options = (*rabbitmq.options(broker), "--user", "1563", *given[1:], "--idle-seconds", 0.1)
    assert run("replies", *options).stdout_bytes == advice + b"\r\n"
    assert rabbitmq.drain(broker.replies_from) == rabbitmq.drain(broker.send_to) == []
    kept = b"".join(path.read_bytes() for path in (tmp_path / "spool").iterdir())
    assert PASSWORD.encode() not in kept
    assert rabbitmq.password.encode() not in kept


def test_a_put_that_was_cut_short_goes_again_and_its_refusal_undoes_nothing(
    rabbitmq, falling, nscc, messages, tmp_path
):
    (broker, proxy), given = falling, (messages(report()), "--spool", tmp_path / "spool")
    assert "Unacknowledged" in submit(rabbitmq, broker, *given)[1][0]["note"]
    proxy.drops_answers = False
    submit(rabbitmq, broker, *given)
    sent = rabbitmq.drain(broker.send_to)
    assert sent == [report().wire(PASSWORD)] * 2
    replies = nscc(*sent)
    assert b"X01G" in replies[1]
    rabbitmq.put(broker.replies_from, *replies)
    assert [submit(rabbitmq, broker, *given, *PATIENT)[0].exit_code for _ in range(2)] == [0, 0]


def test_a_second_copy_whose_first_reply_is_lost_is_not_to_be_reported_anew(
    rabbitmq, nscc, messages, tmp_path
):
    broker, spool = rabbitmq.broker(), ("--spool", tmp_path / "spool")
    submit(rabbitmq, broker, messages(report()), *spool)
    assert run("settle", "XREF0001", *spool, "--lost").exit_code == 0
    submit(rabbitmq, broker, *spool)
    rabbitmq.put(broker.replies_from, nscc(*rabbitmq.drain(broker.send_to))[1])
    [[finding]] = (one["findings"] for one in submit(rabbitmq, broker, *spool, *PATIENT)[1])
    assert (finding["code"], "first copy may stand" in finding["cure"]) == ("X01G", True)
    assert "first copy may stand" in run("status", *spool).stdout


@pytest.mark.process
def test_watch_and_the_desk_correct_trades_through_a_broker(rabbitmq, nscc, tmp_path):
    broker, spool = rabbitmq.broker(), ("--spool", tmp_path / "spool")
    link = (*rabbitmq.options(broker), "--user", "1563", *spool)

    def answer():
        [sent] = wait_for(lambda: rabbitmq.drain(broker.send_to), "a report")
        rabbitmq.put(broker.replies_from, *nscc(sent))
        return decode_mt515(sent).record_type, decode_mt515(sent).price

    def correct(*words):
        """It is unanswered at first. Run again, it has its answer and sends nothing."""
        assert run(*words, *link, "--timeout", 0.05).exit_code == 1
        sent = answer()
        assert run(*words, *link, *PATIENT).exit_code == 0
        return sent

    (tmp_path / "in").mkdir()
    (tmp_path / "in/day.csv").write_text(HEADER + row("W1"))
    words = ["-m", "gateway.dealer", "watch", tmp_path / "in", *link, "--settle-seconds", "0.05"]
    environment = os.environ | {"RTRS_PASSWORD": PASSWORD}
    with Program("watch", [sys.executable, *words], tmp_path, environment) as watch:
        assert answer()[0] == "INST"
        assert correct("amend", "W1", "--set", "price=98") == ("MDFC", "98,")
        wait_for(lambda: watch.output.read_text().count("satisfactory") == 2, "the outcomes")
    assert correct("amend", "W1", "--set", "price=97") == ("MDFC", "97,")
    assert correct("cancel", "W1") == ("CANC", "97,")
    assert (rabbitmq.drain(broker.send_to), run("status", *spool).exit_code) == ([], 0)


@pytest.mark.parametrize("changes", [{}, STREET], ids=["customer", "inter-dealer"])
def test_only_the_refusal_of_a_second_copy_is_passed_over(nscc, changes):
    for one, code in (
        (report(**changes), b"E001" if changes else b"X01G"),
        (report(**changes, xref="NEW", previous_xref="XREF0001", action=Action.MODIFY), b""),
        (report(**changes, xref="NEW", action=Action.CANCEL), b"E998" if changes else b"X922"),
    ):
        first, second = (tuple(nscc(one.wire())) for _ in range(2))
        assert code in second[0]
        alone, both = Entry(0, one, replies=first), Entry(0, one, replies=first + second)
        assert both.outcome().status is alone.outcome().status is Status.SATISFACTORY
        assert both.error_may_follow() == alone.error_may_follow()
        assert not code or Entry(0, one, replies=second).outcome().status is Status.REFUSED


@pytest.mark.parametrize("word", ["--lost", "--arrived"])
def test_a_trace_entry_in_doubt_waits_for_a_person(rabbitmq, falling, tmp_path, word):
    (broker, proxy), spool = falling, ("--spool", tmp_path / "spool")
    rows = write_blotter(tmp_path / "rows.csv", {}, {"action": "Cancel"})
    submit(rabbitmq, broker, rows, *spool, user="CLRG")
    proxy.drops_answers = False
    for _ in range(2):
        outcomes = submit(rabbitmq, broker, rows, *spool, user="CLRG")[1]
        codes = [one["findings"][0]["code"] for one in outcomes]
        assert codes == ["IN DOUBT", "EARLIER REPORT IN DOUBT"]
    assert len(rabbitmq.drain(broker.send_to)) == 1

    listed = run("status", *spool, "--format", "json").stdout.splitlines()
    assert picked(map(json.loads, listed), "state", "action", "deadline") == [
        ("to be mended", "cancel", None),
        ("in doubt", "new", "2026-03-02T09:40:00"),
    ]
    assert "never left. Nobody knows" in run("settle", f"{rows}, row 3", *spool, word).stderr
    assert "(1: R1 (" in run("settle", "R2", *spool, word).stderr
    assert "held behind it go too: 1" in run("settle", "R1", *spool, word).stdout
    outcomes = submit(rabbitmq, broker, rows, *spool, user="CLRG")[1]
    assert len(rabbitmq.drain(broker.send_to)) == (word == "--lost")
    assert ("never sent again" if word == "--lost" else "Settled by hand") in outcomes[0]["note"]


def test_a_lost_report_may_not_undo_a_later_one(rabbitmq, nscc, messages, tmp_path):
    broker, spool = rabbitmq.broker(), ("--spool", tmp_path / "spool")
    path = messages(report(), report(action=Action.CANCEL))
    for count in (1, 1):  # the Cancel follows once its Instruct has long been at the broker
        submit(rabbitmq, broker, path, *spool)
        assert len(rabbitmq.drain(broker.send_to)) == count
    rabbitmq.put(broker.replies_from, nscc(*(one.wire() for one in read_reports(path)))[1])
    wait_for(lambda: "satisfactory" in submit(rabbitmq, broker, *spool)[0].stdout, "the reply")
    assert "would undo" in run("settle", "XREF0001", *spool, "--lost").stderr
    assert run("settle", "XREF0001", *spool, "--arrived").exit_code == 0
    assert submit(rabbitmq, broker, *spool)[1] == []


async def take(rabbitmq, queue):
    """Empty a queue that has no room for the mark of `drain`, and count what it held."""
    async with connect_broker(rabbitmq.broker(replies_from=queue), sends=False) as link:
        taken = []
        while events := await link.events(0.5):
            taken += events
        for reply in taken:
            link.acknowledge(reply)
        return len(taken)


def test_what_a_full_queue_rejects_is_in_no_doubt(rabbitmq, tmp_path):
    asyncio.run(take(rabbitmq, SMALL_QUEUE))
    broker = rabbitmq.broker(send_to=SMALL_QUEUE)
    rows = write_blotter(tmp_path / "rows.csv", *({"reference": name} for name in "ABC"))
    result, _ = submit(rabbitmq, broker, rows, "--spool", tmp_path / "spool", user="CLRG")
    assert (result.exit_code, "rejected a report" in result.stderr) == (1, True)
    assert asyncio.run(take(rabbitmq, SMALL_QUEUE)) == 2
    submit(rabbitmq, broker, "--spool", tmp_path / "spool", user="CLRG")
    assert asyncio.run(take(rabbitmq, SMALL_QUEUE)) == 1


def test_another_queue_gets_no_second_default_spool_in_silence(
    rabbitmq, messages, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    first, other, path = rabbitmq.broker(), rabbitmq.broker(), messages(report())
    assert "Beginning the spool" in submit(rabbitmq, first, path)[0].stderr
    assert "Beginning the spool" not in submit(rabbitmq, first, path)[0].stderr
    assert "with this --amqp, --send-to" in submit(rabbitmq, other, path)[0].stderr
    assert (
        run("move", *rabbitmq.options(other)[:4], "--user", "1563", "--ca", other.ca).exit_code == 0
    )
    assert "never sent again" in submit(rabbitmq, other, path)[1][0]["note"]
    assert rabbitmq.drain(other.send_to) == []


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("", "either --host"),
        ("--host localhost --amqp amqps://a@localhost", "either --host"),
        ("--host localhost --send-to A", "need --amqp"),
        ("--amqp amqps://a:secret@localhost", "holds a password"),
        ("--amqp amqps://a:secret/x@localhost", "not valid"),
        ("--amqp amqp://a@localhost", "always uses TLS"),
        ("--amqp amqps://a@localhost --port 5671", "--port is a gateway's"),
        ("--amqp amqps://localhost --send-to A --replies-from B", "names no login"),
        ("--amqp amqps://a@localhost --send-to A", "a queue each"),
        ("--amqp amqps://a@localhost --send-to A --replies-from A", "a queue each"),
    ],
)
def test_a_wrong_call_says_its_cause_and_shows_no_password(call, cause, monkeypatch):
    monkeypatch.setenv("RTRS_AMQP_PASSWORD", "secret")
    result = run("submit", "--user", "1563", *call.split())
    assert (result.exit_code, cause in result.stderr, "secret" in result.stderr) == (2, True, False)


def test_a_missing_password_or_extra_is_named(monkeypatch):
    call = "replies --user 1563 --amqp amqps://a@localhost --send-to A --replies-from B"
    assert "--amqp-password-file" in run(*call.split()).stderr
    monkeypatch.setenv("RTRS_AMQP_PASSWORD", "secret")
    monkeypatch.setattr(amqp_login, "find_spec", lambda _: None)
    assert "its extra `amqp`" in run(*call.split()).stderr
