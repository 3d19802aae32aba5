from datetime import timedelta

from gateway.dealer import Action, Capacity, Kind
from gateway.dealer.entries import Entry
from gateway.dealer.links import WINDOW
from gateway.dealer.machine.outbox import LISTEN_SECONDS, RESEND_SECONDS, Outbox
from gateway.dealer.machine.states import State
from protocol.iso15022 import MT509, encode_mt509
from tests.gateway.dealer.samples import AT, STREET, report


def outbox_of(*reports):
    return Outbox([Entry(number, one) for number, one in enumerate(reports)], 3, WINDOW)


def ids(entries):
    return [entry.id for entry in entries]


def status(text):
    reply = MT509(
        sender="NSCCTRRS", receiver="1563", reference="R", status=text, prepared="20260302093000"
    )
    return encode_mt509(reply)


def answer(outbox, number, text, now):
    outbox._items[number].replies += (status(text),)
    outbox.answered(number, now)


def final(outbox, now):
    outbox.tick(now)
    return [one.id for one in outbox.take_changed() if one.state is State.FINAL]


def test_a_trade_has_one_report_outstanding_however_it_is_named():
    outbox = outbox_of(
        report(xref="A"),
        report(xref="B", previous_xref="A", action=Action.MODIFY),
        report(xref="B", action=Action.CANCEL),
        report(xref="C"),
        report(xref="D", control_number="2026030200000001", action=Action.MODIFY),
    )
    turns = []
    while due := ids(outbox.take_due(0)):
        turns.append(due)
        for number in due:
            answer(outbox, number, "AFFM//AFFI", 0)
    assert turns == [[0, 3], [1], [2], [4]]


def test_an_unanswered_report_is_sent_again_and_the_window_is_kept():
    outbox = outbox_of(*(report(xref=str(number)) for number in range(WINDOW + 1)))
    assert len(outbox.take_due(0)) == WINDOW
    outbox.acknowledged(0, 1)
    assert ids(outbox.take_due(1)) == [WINDOW]
    outbox.acknowledged(1, 1)
    assert ids(outbox.take_due(RESEND_SECONDS)) == [0]
    outbox.connected(RESEND_SECONDS)
    assert len(outbox.take_due(RESEND_SECONDS)) == WINDOW


def test_rttms_accept_is_final_only_after_an_unbroken_quiet_time():
    inter_dealer = report(
        kind=Kind.INTER_DEALER,
        contra_participant="1511",
        contra_dealer="WXYZ",
        capacity=Capacity.PRINCIPAL,
        commission=None,
    )
    outbox = outbox_of(inter_dealer, inter_dealer.with_new_reference())
    for entry in outbox.unanswered.values():
        entry.state = State.SENT
    answer(outbox, 0, "IPRC//PACK", 10)
    answer(outbox, 1, "IPRC//REJT", 10)
    assert final(outbox, 12) == [1]
    outbox.connected(20)
    assert (final(outbox, 22), outbox.finished) == ([], False)
    assert (final(outbox, 23), outbox.finished) == ([0], True)


def test_after_a_cut_an_accept_is_asked_for_again_before_it_is_final():
    outbox = outbox_of(report(**STREET))
    outbox.take_due(0)
    answer(outbox, 0, "IPRC//PACK", 0)
    outbox.connected(1)
    assert (ids(outbox.take_due(1)), final(outbox, 9)) == ([0], [])
    outbox.acknowledged(0, 10)
    assert (final(outbox, 12), final(outbox, 13)) == ([], [0])


def test_an_accept_is_not_final_before_its_report_is_acknowledged():
    outbox = outbox_of(report(**STREET))
    outbox.take_due(0)
    answer(outbox, 0, "IPRC//PACK", 0)
    assert (final(outbox, 60), outbox.awaits_quiet) == ([], False)
    outbox.acknowledged(0, 60)
    assert final(outbox, 60) == [0]


def test_an_earlier_runs_accept_is_asked_about_only_while_the_gateway_knows_a_resend():
    accept = (status("IPRC//PACK"),)
    for days, asked in ((5, [0]), (7, [])):
        outbox = Outbox([Entry(0, report(**STREET), State.ANSWERED, accept)], 3, WINDOW)
        outbox.connected(0)
        outbox.recheck_earlier_accepts(
            lambda one, at=AT + timedelta(days): one.system.is_remembered(
                one.report, one.replies, at
            )
        )
        assert ids(outbox.take_due(0)) == asked


def test_where_no_resend_is_known_only_an_unconfirmed_put_goes_again():
    reports = report(xref="A"), report(xref="B"), report(xref="A", action=Action.CANCEL)
    outbox = Outbox([Entry(*one) for one in enumerate(reports)], 3, WINDOW, knows_resends=False)
    assert ids(outbox.take_due(0)) == [0, 1]
    outbox.acknowledged(0, 0)
    assert ids(outbox.take_due(RESEND_SECONDS - 1)) == []
    assert ids(outbox.take_due(RESEND_SECONDS)) == [2]
    outbox.acknowledged(2, RESEND_SECONDS)
    outbox.connected(100)
    assert ids(outbox.take_due(100)) == []
    assert ids(outbox.take_due(100 + LISTEN_SECONDS)) == [1]
    outbox.not_taken(1)  # which says nothing of the first copy
    assert (outbox.unanswered[1].state, ids(outbox.take_due(1000))) == (State.SENT, [])
