"""The generator's inter-dealer trades, and its predictions against the real sequencer."""

from collections import Counter, defaultdict, deque
from datetime import date, datetime, timedelta
from decimal import Decimal
from random import Random

import pytest
from msgspec.structs import replace

from gateway import dealer
from gateway.base.errors import GatewayError
from gateway.core import inputs
from gateway.core.reference import Account, Dealer, Role, Security
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Submission
from gateway.lab import market as market_module
from gateway.lab.market import Market
from gateway.lab.reports import Report, Shown, read_answer
from gateway.lab.trades import INSTRUCT, Comparison, Side
from protocol import decode_feed_line, decode_mt515
from tests.support.rig import PAR_BOND, instant

DAY = date(2026, 3, 2)
NOON = datetime(2026, 3, 2, 12)


@pytest.fixture
def play(make_rig):
    """Send reports in the order given, check every answer, and return the trade lines."""

    def run(market, reports):
        rig = make_rig("2026-03-02T06:00", records=[*market.securities, *market.dealers])
        missing = set(market.participants) - set(rig.store.accounts())
        rig.run(
            *(inputs.AddAccount(Account(one, Role.PARTICIPANT, "unused", 0)) for one in missing)
        )
        rig.drain(
            Submission(
                make_report(one.participant, b"secret", one.payload("secret"), 16_384),
                instant(one.due.isoformat()),
            )
            for one in reports
        )
        rig.move_to(f"{reports[-1].due.date()}T21:30")  # the end of the day must add no line
        answers = defaultdict(tuple)
        for queued in rig.queued:
            if found := read_answer(queued.reply.payload):
                answers[queued.reply.account, found[0]] += (found[1],)
        assert answers == {(one.participant, one.reference): one.answers for one in reports}
        assert (
            rig.rows("SELECT * FROM sides WHERE status != 'SATI' AND body NOT LIKE '%N913%'") == []
        )
        return [Shown.of(decode_feed_line(line)) for line in rig.lines if line.startswith(b"1=T")]

    return run


def burst(market, count, now=NOON):
    return [*(market.report(now) for _ in range(count)), *market.finish(now)]


def kind(report):
    message = report.message
    return message.issue_type or message.target_type or "bilateral", message.record_type


@pytest.mark.long
def test_a_day_earns_exactly_the_predicted_answers_and_lines(play):
    market = Market.invented(1, DAY, securities=300)
    reports = list(market.day(DAY, 2_000))
    lines = play(market, reports)
    assert lines == [one.shown for one in reports if one.shown]

    assert [one.due for one in reports] == sorted(one.due for one in reports)
    new = Counter(line.trade_type for line in lines if line.transaction_type == "I")
    assert 0.29 < new["D"] / new.total() < 0.37
    street = [one for one in reports if one.message.receiver == "NSCCTRRS"]
    assert set(map(kind, street)) == {
        *(("bilateral", record) for record in ("INST", "MDFC", "CANC")),
        *(("SY", "INST"), ("TS", "INST"), ("TSQS", "INST"), ("TSQS", "CANC")),
    }
    assert {bool(one.message.settlement_amount) for one in street} == {True, False}
    assert any(one.answers[-1].codes == ("N913",) for one in street)
    by_reference = {one.reference: one for one in reports}
    pairs = [(by_reference[one.waits_for], one) for one in street if one.waits_for]
    for first, second in pairs:
        assert first.shown is None and first.participant != second.participant
        assert timedelta(0) <= second.due - first.due <= timedelta(seconds=30)
    opened = sum(one.shown is None and kind(one)[1] == "INST" for one in street)
    withdrawn = sum(kind(one) in (("bilateral", "MDFC"), ("bilateral", "CANC")) for one in street)
    assert 0 < opened - len(pairs) - withdrawn < 0.03 * len(pairs)  # left unmatched


def test_the_predictions_hold_in_a_tiny_market_however_connections_interleave(play):
    """With one bond at one price on a stopped clock, like trades are as common as they can be."""
    dealers = [Dealer(f"DLR{letter}", f"156{n % 2}") for n, letter in enumerate("ABCD")]
    market = Market(4, [Security("037833100", "BARE")], dealers, inter_dealer=0.9)
    reports = [*burst(market, 1_200, datetime(2026, 3, 2, 6)), market.unmatched(NOON)]
    queues, random, arrived = defaultdict(deque), Random(4), []
    for report in reports[:-1]:
        queues[report.participant].append(report)
    while busy := [queue for queue in queues.values() if queue]:
        queue = random.choice(busy)
        arrived += [queue.popleft() for _ in range(min(len(queue), random.randint(1, 80)))]
    arrived.append(reports[-1])

    place = {one.reference: number for number, one in enumerate(arrived)}
    causes = [one for one in reports if one.shown]
    causes.sort(key=lambda one: max(place[one.reference], place.get(one.waits_for, 0)))
    assert play(market, arrived) == [one.shown for one in causes]
    assert len({one.shown for one in causes}) == len(causes)


def test_parts_share_nothing_and_can_trade_on_one_site(play):
    market = Market.invented(2, DAY, securities=60, participants=3)
    first, second = (burst(market.part(index, 2), 200) for index in range(2))
    assert first == burst(market.part(0, 2), 200)
    for name in ("sender", "cusip", "reference", "xref"):
        ours, theirs = ({getattr(one.message, name) for one in part} for part in (first, second))
        assert ours.isdisjoint(theirs)
    assert {one.shown.trade_type for one in second if one.shown} == {"S", "P", "D"}
    assert play(market, first + second) == [one.shown for one in first + second if one.shown]
    with pytest.raises(GatewayError, match="at most 3"):
        market.part(0, 4)


def test_a_clock_that_jumps_leaves_sides_unmatched_and_never_mispredicts(play):
    market = Market.invented(5, DAY, securities=2, inter_dealer=0.9)
    moments = [NOON + timedelta(hours=hours) for hours in (0, 1, 2, 24)]
    reports = [market.report(now) for now in moments for _ in range(100)]
    reports += market.finish(moments[-1])
    assert play(market, reports) == [one.shown for one in reports if one.shown]


def test_references_ascend_and_little_is_held(monkeypatch):
    monkeypatch.setattr(market_module, "DISTINCT", 640)
    market = Market.invented(3, DAY, securities=50)
    reports = [market.report(NOON) for _ in range(2_000)]
    xrefs = [one.message.xref for one in reports if one.message.record_type == "INST"]
    for references in (xrefs, [one.reference for one in reports]):
        assert references == sorted(set(references))
    assert len(market._lines) == 650
    assert len(market._pending._under_way) <= 17


@pytest.mark.parametrize("contra", [None, Dealer("WXYZ", "1511")])
def test_the_generator_lays_a_report_out_as_the_dealers_builder_does(contra):
    shared = {"xref": "X1", "traded": NOON, "par": 10_000}
    side = Side(
        dealer=Dealer("ABCD", "1563"),
        contra=contra,
        comparison=contra and Comparison.BILATERAL,
        security=PAR_BOND,
        sale=True,
        settlement=date(2026, 3, 4),
        price_mils=101_125,
        **shared,
    )
    street = {
        "kind": dealer.Kind.INTER_DEALER,
        "contra_participant": "1511",
        "contra_dealer": "WXYZ",
        "accrued_interest": Decimal("1.39"),  # a day at 5%
        "settlement_amount": Decimal("10113.89"),
    }
    built = dealer.Trade(
        side=dealer.Side.SELL,
        cusip=PAR_BOND.cusip,
        dealer="ABCD",
        participant="1563",
        submitter="1563",
        capacity=dealer.Capacity.PRINCIPAL,
        price=Decimal("101.125"),
        settlement_date=side.settlement,
        **shared,
        **(street if contra else {}),
    ).report()
    theirs = replace(decode_mt515(built.payload), reference="R1")
    assert decode_mt515(Report(NOON, side, INSTRUCT, "R1").payload("")) == theirs
