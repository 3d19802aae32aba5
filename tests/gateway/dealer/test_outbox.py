from datetime import timedelta

from gateway.dealer import Action, Capacity, Kind
from gateway.dealer.link import WINDOW
from gateway.dealer.outbox import RESEND_SECONDS, Outbox
from gateway.dealer.spool import Entry
from protocol.iso15022 import MT509
from tests.gateway.dealer.samples import AT, STREET, report


def outbox_of(*reports):
    return Outbox([Entry(number, one) for number, one in enumerate(reports)], quiet_seconds=3)


def ids(entries):
    return [entry.id for entry in entries]


def status(text):
    return MT509(sender="NSCCTRRS", receiver="1563", status=text)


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
            outbox.answered(number, status("AFFM//AFFI"), 0)
    assert turns == [[0, 3], [1], [2], [4]]


def test_an_unanswered_report_is_sent_again_and_the_window_is_kept():
    outbox = outbox_of(*(report(xref=str(number)) for number in range(WINDOW + 1)))
    assert len(outbox.take_due(0)) == WINDOW
    outbox.stored(0, 1)
    assert ids(outbox.take_due(1)) == [WINDOW]
    outbox.stored(1, 1)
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
    outbox.answered(0, status("IPRC//PACK"), 10)
    outbox.answered(1, status("IPRC//REJT"), 10)
    assert ids(outbox.take_final(12)) == [1]
    outbox.connected(20)
    assert (ids(outbox.take_final(22)), outbox.finished) == ([], False)
    assert (ids(outbox.take_final(23)), outbox.finished) == ([0], True)


def test_after_a_cut_an_accept_is_asked_for_again_before_it_is_final():
    outbox = outbox_of(report(**STREET))
    outbox.take_due(0)
    outbox.answered(0, status("IPRC//PACK"), 0)
    outbox.connected(1)
    assert (ids(outbox.take_due(1)), ids(outbox.take_final(9))) == ([0], [])
    outbox.stored(0, 10)
    assert (ids(outbox.take_final(12)), ids(outbox.take_final(13))) == ([], [0])


def test_an_accept_is_not_final_before_its_report_is_acknowledged():
    outbox = outbox_of(report(**STREET))
    outbox.take_due(0)
    outbox.answered(0, status("IPRC//PACK"), 0)
    assert (ids(outbox.take_final(60)), outbox.awaits_quiet) == ([], False)
    outbox.stored(0, 60)
    assert ids(outbox.take_final(60)) == [0]


def test_an_earlier_runs_accept_is_asked_about_only_while_the_gateway_knows_a_resend():
    accept = MT509(
        sender="NSCCTRRS", receiver="1563", status="IPRC//PACK", prepared="20260302093000"
    )
    for days, asked in ((5, [0]), (7, [])):
        outbox = Outbox([Entry(0, report(**STREET), sent=True, answers=[accept])], quiet_seconds=3)
        outbox.connected(0)
        outbox.recheck_earlier_accepts(AT + timedelta(days=days))
        assert ids(outbox.take_due(0)) == asked
