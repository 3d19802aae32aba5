"""Every reason that can be raised, and what a reject holds."""

import random
import re
from datetime import time

import pytest

from gateway.core.trace import handlers, rules
from protocol import ctci
from tests.support.rig import PAR_BOND, UNLISTED_CUSIP, mt515
from tests.support.trace import (
    BOND,
    FLOATER,
    GONE,
    PASSWORD,
    QUIET,
    cancel,
    entry,
    floating,
    no_was,
    reversing,
    wrap,
)

CLEARING = {"rpid": "CLRG"}
AGU = {"rpid": "CLRG", "cpid": "CLRG", "agu": "Y"}
# Each reason, and the changes to a clean entry that each earn it.
ENTRIES = {
    "INVALID AS-OF": [{"as_of": "N"}, {"reversal": "R"}],
    "INVALID REVERSAL FLAG": [{"reversal": "Y"}],
    "INVALID SIDE": [{"side": ""}, {"side": "X"}],
    "INVALID VOLUME ENTERED": [{"volume": ""}, {"volume": "0" * 12}, {"volume": "100"}],
    "MUST ENTER BOND SYMBOL OR CUSIP": [{"cusip": ""}],
    "INVALID SYMBOL": [{"cusip": "", "symbol": " ACME.GA"}],
    "INVALID CUSIP NUMBER": [{"cusip": "037833101"}, {"cusip": "0378"}],
    "BOND NOT FOUND": [{"cusip": UNLISTED_CUSIP}, {"cusip": "", "symbol": "NONE.GA"}],
    "NOT CUSIP AND SYMBOL": [{"symbol": FLOATER.symbol}],
    "BOND NOT TRACE AUTHORIZED": [{"cusip": PAR_BOND.cusip}],
    "THIS BOND HAS BEEN DELETED": [{"cusip": GONE.cusip}, {"cusip": "", "symbol": GONE.symbol}],
    "INVALID PRICE": [{"price": "100.000000"}, {"price": "0" * 10}],
    "PRICE REQUIRED": [{"price": ""}],
    "PRICE/YIELD REQUIRED": [{"yield_": ""}, {"cusip": FLOATER.cusip, "price": "", "yield_": ""}],
    "INVALID YIELD SIGN": [{"yield_sign": "+"}, floating(100, yield_sign="-")],
    "INVALID YIELD": [{"yield_": "5.000"}, {"yield_": "00000500"}],
    "YIELD DOES NOT MATCH CALC-YLD": [{"yield_": "000005011000"}, {"yield_sign": "-"}],
    "PRICE OUT OF RANGE": [floating(201), floating(2001)],
    "PRICE OUT OF OVERRIDE RANGE": [floating(2001, override="O")],
    "INVALID PRICE OVERRIDE": [{"override": "0"}],
    "INVALID SELLER COMMISSION": [{"seller_commission": "0.125"}],
    "INVALID BUYER COMMISSION": [{"buyer_commission": "-0125000"}],
    "INVALID TRADE MODIFIER": [{"modifier": one} for one in ("S01", "S03", "S61", "SLD", ".A")],
    "INVALID ENTRY": [{"cp_clearing": "12"}, {"rp_clearing": "ABCD"}],
    "INVALID P/A": [{"seller_capacity": "X"}, {"seller_capacity": "P", "buyer_capacity": "p"}],
    "INVALID TIME": [{"execution_time": ""}, {"execution_time": "096000"}],
    "EXECUTION TIME GREATER THAN TRADE REPORT TIME": [{"execution_time": "093001"}],
    "INVALID SPECIAL TRADE INDICATOR": [{"special_price": "N"}],
    "INVALID SPECIAL TRADE INDICATOR/SPECIAL MEMO": [{"special_price": "Y"}, {"special_memo": "A"}],
    "INVALID CONTRA BRANCH SEQUENCE NUMBER": [{"contra_branch": "ny"}, {"contra_branch": " NY"}],
    "INVALID DATE": [{"as_of": "Y", "trade_date": "20260227"}],
    "INVALID TRADE DATE": [
        {"trade_date": "02272026"},
        {"as_of": "Y", "trade_date": "02282026"},  # a Saturday
        {"as_of": "Y", "trade_date": "02162026"},  # Presidents' Day
    ],
    "INVALID AS-OF DATE": [
        {"as_of": "Y", "trade_date": day} for day in ("", "03022026", "03032026", "02282025")
    ],
    "CONTROL NUMBER REQUIRED FOR MEMO FIELD": [reversing("MEMO", trade_date="02272026")],
    "RPID REQUIRED": [{"rpid": ""}],
    "INVALID RPID": [{"rpid": "ZZZZ"}, {"rpid": "C"}],
    "RPID NOT AUTHORIZED": [{"rpid": "CORA"}],
    "CPID REQUIRED": [{"cpid": ""}],
    "INVALID CPID": [{"cpid": "ZZZZ"}, {"cpid": "XYZA"}, {"cpid": " C"}],
    "CPID NOT AUTHORIZED": [{"cpid": "SUSP"}],
    "INVALID RPID GIVE-UP": [{"rpgu": "ZZZZ"}, {"rpgu": "XYZA"}],
    "RPID GIVE-UP NOT AUTHORIZED": [{"rpgu": "CORA"}],
    "RPID INTRODUCING BROKER SUSPENDED": [CLEARING | {"rpgu": "SUSP"}],
    "INVALID CP GIVE-UP": [{"cpgu": "ZZZZ"}, {"cpid": "C", "cpgu": "CORA"}],
    "CPID GIVE-UP NOT AUTHORIZED": [{"cpgu": "CORA"}, AGU | {"cpgu": "ABCD"}],
    "CPID INTRODUCING BROKER SUSPENDED": [{"cpid": "CLRG", "cpgu": "SUSP"}],
    "INVALID AGU": [
        {"agu": "N"},
        {"agu": "Y"},
        AGU,
        AGU | {"rpgu": "CORA", "cpgu": "CORA"},
        AGU | {"rpgu": "CORA", "cpgu": "CORB", "side": "B"},
    ],
    "TERMINAL NOT AUTHORIZED": [{"rpid": "NONE"}],
    "TRACE ENTRY SUSPENDED": [{"rpid": "SUSP"}],
}
CORRECTIONS = {
    "CANNOT CHANGE CUSIP": {"cusip": QUIET.cusip},
    "CORRECTION MAY NOT CHANGE BOND": {"cusip": "", "symbol": QUIET.symbol},
    "CORRECTION MAY NOT CHANGE REVERSAL FLAG": {"reversal": "R"},
    "CORRECTION MAY NOT CHANGE AS-OF FLAG": {"as_of": "Y", "trade_date": "02272026"},
    "CORRECTION MAY NOT CHANGE CONTRA MPID": {"cpid": "C"},
    "CORRECTION MAY NOT CHANGE CONTRA GIVEUP": {"cpgu": "CORA"},
    "CORRECTION MAY NOT CHANGE CONTRA CLEARING NUMBER": {"cp_clearing": "0999"},
    "UPDATE OF FIELD REQUIRED": {"cusip": "", "symbol": BOND.symbol, "cp_clearing": "0222"},
}
# A message, who sends it, and why it fails, once trade 1 stands, 2 is cancelled and 3 is replaced.
OTHERS = [
    ("NO CONTROL NUMBER", cancel(""), "XYZA"),
    ("NO CONTROL NUMBER", no_was("1000000099"), "XYZA"),
    ("NOT TRADE SUBMITTER", cancel("1000000001"), "ABCD"),
    ("NOT TRADE SUBMITTER", no_was("1000000001", rpid="ABCD"), "ABCD"),
    ("TRADE ALREADY CANCELED", cancel("1000000002"), "XYZA"),
    ("TRADE ALREADY CANCELED", no_was("1000000002", side="B"), "XYZA"),
    ("CANNOT CANCEL 'NO TRADE' TRADE", cancel("1000000003"), "XYZA"),
    ("NOT AN OPEN TRADE", no_was("1000000003", side="B"), "XYZA"),
    ("INVALID FUNCTION CODE", ["X"], "XYZA"),
]
HEADERS = {
    "INVALID BRANCH SEQUENCE NUMBER": (b"NY01", b"NY_1"),
    "INVALID FORMAT": (b"BACT", b"ACT"),
}
CLOSED, FAILED = "NOT WITHIN ALLOWABLE TIME", "TRACE TEMPORARILY NOT AVAILABLE"
TESTED = {*ENTRIES, *CORRECTIONS, *(one[0] for one in OTHERS), *HEADERS, CLOSED, FAILED}


def test_each_fault_of_an_entry(firms):
    for reason, faults in ENTRIES.items():
        for changes in faults:
            rpid = changes.get("rpid")
            sender = rpid if rpid in ("CLRG", "NONE", "SUSP") else "XYZA"
            assert firms.reason(entry(**changes), sender).partition(":")[0] == reason, changes
    assert firms.rig.rows("SELECT * FROM trace_trades") == []
    assert firms.enter() == "1000000001"


def test_each_fault_of_a_cancel_or_correction(firms):
    number = firms.enter()
    firms.send(cancel(firms.enter()))
    firms.send(no_was(firms.enter(), side="B"))
    before = firms.rig.rows("SELECT * FROM trace_trades")
    for reason, changes in CORRECTIONS.items():
        assert firms.reason(no_was(number, **changes)) == reason
    assert firms.reason(no_was(number, side="X")) == "INVALID SIDE"
    for reason, lines, sender in OTHERS:
        assert firms.reason(lines, sender) == reason
    for reason, change in HEADERS.items():
        assert firms.put(wrap(entry(), 900).replace(*change))["XYZA"].reason == reason
    assert firms.rig.rows("SELECT * FROM trace_trades") == before


def test_the_systems_hours(firms):
    for at, is_open in (
        ("2026-03-02T18:30:00", True),
        ("2026-03-02T18:30:01", False),
        ("2026-03-02T23:00:00", False),  # and RTRS is closed too
        ("2026-03-03T07:59:59", False),
        ("2026-03-03T08:00:00", True),
        ("2026-03-07T12:00:00", False),
    ):
        firms.rig.move_to(at)
        answer = firms.answer(entry(execution_time="070000"))
        assert getattr(answer, "reason", None) == (None if is_open else CLOSED), at


def test_an_internal_error_is_answered_and_not_remembered(firms, monkeypatch):
    payload = wrap(entry(), 1)
    with monkeypatch.context() as patch:
        patch.setattr(handlers.replies, "notify", None)
        assert firms.put(payload)["XYZA"].reason == FAILED
    assert firms.put(payload)["XYZA"].control_number == "1000000001"


def test_every_reason_has_a_test_or_is_said_never_to_be_raised(pytestconfig):
    root = pytestconfig.rootpath
    raised = set(rules.REASONS)
    for source in [*(root / "gateway/core/trace").glob("*.py"), root / "gateway/core/intake.py"]:
        raised |= set(
            re.findall(r'(?:Rejection\(|entry, )"([A-Z][^a-z"]{8,})"', source.read_text())
        )
    for source in (root / "protocol/ctci").glob("*.py"):
        raised |= set(re.findall(r'"(INVALID [A-Z ]+)"', source.read_text()))
    assert {reason.partition(":")[0] for reason in raised} == TESTED

    table = (root / "docs/reporting/trace.md").read_text().partition("## Reject reasons")[2]
    given, never = (
        {
            reason
            for row in re.findall(r"(?m)^\| (`.*?) \|", part)
            for reason in row.split("`")[1::2]
        }
        for part in table.split("### Never raised")
    )
    ours = {"INVALID FORMAT", "SEQUENCE NUMBER 0007 ALREADY USED: NEXT IS 0012"}
    assert given == TESTED | ours
    assert not never & given
    assert len((given - ours) | never) == 71  # Appendix B's count


@pytest.mark.parametrize(
    ("lines", "priority"),
    [
        (entry(side="X"), "H"),
        (entry(side="X", cusip="", symbol=BOND.symbol), "H"),
        ([entry()[0] + "TOO LONG", entry()[1]], "H"),
        (entry(side="X", cusip=QUIET.cusip), "L"),
        (entry(cusip=UNLISTED_CUSIP), "L"),
        (entry(cusip=PAR_BOND.cusip), "L"),
        (cancel("1000000001"), "H"),
        (cancel("1000000002"), "L"),
    ],
    ids=range(8),
)
def test_a_reject_has_its_bonds_priority_and_echoes_the_message(firms, lines, priority):
    firms.enter()
    reject = firms.answer(lines, "ABCD")
    assert reject == ctci.Reject(
        "ABCD", priority, reject.reason, "NY01", time(9, 30), wrap(lines, 1)
    )


def test_a_block_has_at_most_1024_characters(firms):
    longest = (wrap(entry(), 1) + b" /").ljust(1024, b"x")
    reject = firms.put(longest + b"x")["XYZA"]
    assert reject.reason == "INVALID FORMAT: THE MESSAGE IS LONGER THAN 1024 CHARACTERS"
    assert longest.startswith(reject.echo)
    assert len(firms.rig.queued[-1].reply.payload) == 1024
    assert firms.put(longest)["XYZA"].kind == "BCEN"


def test_a_password_sent_by_mistake_is_neither_kept_nor_echoed(firms):
    for payload in (mt515(), f"login {PASSWORD}".encode()):
        assert firms.put(payload)["XYZA"].reason.startswith("INVALID FORMAT: ")
    kept = firms.rig.rows("SELECT payload FROM journal UNION SELECT payload FROM replies")
    assert not re.search("s3cret|tr4ce", str(kept))


def test_damaged_input_gets_one_answer_and_never_an_internal_error(firms):
    rng, reasons = random.Random(8), set()
    old = firms.enter()
    firms.rig.move_to("2026-03-03T09:30")
    for sequence in range(1, 1500):
        number = str(10**9 + rng.randint(1, 1 + sequence // 8))
        texts = entry(), no_was(number, side="B"), cancel(number), entry(**reversing(old))
        payload = bytearray(wrap(rng.choice(texts), sequence))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(payload))
            if rng.random() < 0.8:
                payload[at] = rng.choice(b" 0199YRABCSO-")
            else:
                payload[at : at + rng.randrange(60)] = rng.randbytes(rng.randrange(3))
        if sequence % 20 == 0:
            payload = rng.randbytes(rng.choice([0, 1, 300, 2000])) + b"%d" % sequence
        replies = firms.put(bytes(payload))
        if isinstance(replies["XYZA"], ctci.Reject):
            assert len(replies) == 1
            reasons.add(re.sub(":.*|(?<=^SEQUENCE).*", "", replies["XYZA"].reason))
    assert reasons <= (TESTED - {FAILED}) | {"SEQUENCE"}
    assert len(reasons) > 30
    assert firms.put(b"")["XYZA"].reason.startswith("INVALID FORMAT: ")
