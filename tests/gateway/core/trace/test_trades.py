"""Trades that are accepted: their terms, their later lives, and who is told."""

from contextlib import closing
from datetime import date
from decimal import Decimal

from msgspec.structs import replace

from gateway.core import inputs
from gateway.core.state import Counter
from gateway.store import database
from gateway.store.checks import check_store
from gateway.store.trace_queries import day_prices
from protocol import ctci
from tests.support.rig import mt515
from tests.support.trace import (
    BOND,
    FLOATER,
    WHEN_ISSUED,
    Firms,
    cancel,
    entry,
    floating,
    no_was,
    reversing,
    wrap,
)


def statuses(firms):
    firms.rig.connection.execute("BEGIN")
    assert list(check_store(firms.rig.connection)) == []
    firms.rig.connection.execute("ROLLBACK")
    query = (
        "SELECT coalesce(json_extract(body, '$.status'), 'open') FROM trace_trades"
        " ORDER BY control_number"
    )
    return [status for (status,) in firms.rig.rows(query)]


def prices(firms):
    with closing(database.open_for_reading(firms.rig.path)) as store:
        return [(one.last, one.high, one.low) for one in day_prices(store, date(2026, 3, 2))]


def test_terms_that_are_allowed(firms):
    for changes in (
        {"yield_": "000005010000"},
        {"yield_": "     4990"},
        {"yield_": "000009000000", "override": "O"},
        {"symbol": BOND.symbol, "trade_date": "00000000", "seller_commission": "00000000"},
        {"volume": "000000050000", "contra_branch": "NY 2"},
        {"as_of": "Y", "trade_date": "03032025", "execution_time": "235959"},
        *({"modifier": one} for one in ("C", "ND", "W", "S02", "S04", "S60")),
        floating(2000, override="O"),
        floating(500, special_price="Y", special_memo="PACKAGE"),
        floating(100, yield_sign="-", yield_="000000250000"),
    ):
        answer = firms.answer(entry(**changes))
        assert isinstance(answer, ctci.Accepted), (changes, answer.reason)


def test_a_when_issued_bond_needs_a_price_or_a_yield(firms):
    for changes in ({"price": ""}, {"price": "0" * 10}, {"yield_": ""}, {}):
        assert firms.answer(entry(cusip=WHEN_ISSUED.cusip, **changes)).when_issued == "Y"
    assert (
        firms.reason(entry(cusip=WHEN_ISSUED.cusip, price="", yield_="")) == "PRICE/YIELD REQUIRED"
    )
    assert prices(firms) == [(100, 100, 100)]


def test_commission_is_subtracted_on_a_buy_and_added_on_a_sell(firms):
    buy = {"side": "B", "buyer_commission": "00500000"}
    sell = {"side": "S", "seller_commission": "00500000"}
    for changes, right, wrong in (
        (buy, "0100500000", "0099500000"),
        (sell, "0099500000", "0100500000"),
    ):
        assert firms.enter(**changes, price=right)
        assert firms.reason(entry(**changes, price=wrong)) == "YIELD DOES NOT MATCH CALC-YLD"
    assert firms.enter(buyer_commission="00500000")  # the other dealer's own


def test_a_price_is_checked_against_the_days_market(firms):
    wrong = firms.enter(**floating(10))
    assert firms.reason(entry(**floating(100))) == "PRICE OUT OF RANGE"
    firms.answer(no_was(wrong, **floating(100)))  # not against the trade that it corrects
    firms.enter(**floating(50, override="O"))
    firms.enter(**floating(50, special_price="Y", special_memo="PACKAGE"))
    firms.enter(**floating(50, as_of="Y", trade_date="02272026"))
    assert firms.reason(entry(**floating(79))) == "PRICE OUT OF RANGE"
    last = firms.enter(**floating(80))
    assert firms.reason(entry(**floating(110))) == "PRICE OUT OF RANGE"
    firms.send(cancel(last))
    assert firms.enter(**floating(110))
    firms.rig.move_to("2026-03-03T09:30")
    assert firms.enter(**floating(10))


def test_time_modifiers(make_rig):
    firms = Firms(make_rig(start="2026-03-02T08:00"))
    friday = {"as_of": "Y", "trade_date": "02272026"}
    for now, executed, changes, appended in (
        ("08:15:00", "000100", {}, ""),
        ("08:15:00", "075959", {}, ""),
        ("08:15:00", "183001", friday, ""),
        ("08:15:00", "183001", friday | {"trade_date": "02262026"}, "SLD"),
        ("08:15:00", "183000", friday, ".A"),
        ("08:15:01", "075959", {}, "SLD"),
        ("08:15:01", "183001", friday, "SLD"),
        ("08:15:01", "080001", {}, ""),
        ("09:30:00", "091500", {}, ""),
        ("09:30:00", "091459", {}, "SLD"),
        ("09:30:00", "091459", {"modifier": "C"}, "SLD"),
        ("09:30:00", "091459", friday, "SLD"),
        ("09:30:00", "091459", reversing("0000000007") | friday, ""),
        ("17:20:00", "171500", {}, ""),
        ("17:20:00", "171501", {}, ".A"),
        ("18:00:00", "171501", {"modifier": "W"}, ".A"),
        ("18:00:00", "171500", {}, "SLD"),
    ):
        firms.rig.move_to(f"2026-03-02T{now}")
        for reply in firms.send(entry(execution_time=executed, **changes)).values():
            assert reply.append_modifier == appended, (now, executed)
            assert reply.trade.modifier == changes.get("modifier", "")


def test_last_sale_high_and_low(firms):
    firms.enter(**floating(100, execution_time="092000"))
    high = firms.enter(**floating(105, execution_time="092900"))
    low = firms.enter(**floating(95, execution_time="080000"))  # out of sequence
    firms.enter(**floating(150, as_of="Y", trade_date="02272026"))
    assert prices(firms) == [(105, 105, 95)]
    firms.send(cancel(high))
    assert prices(firms) == [(100, 100, 95)]
    firms.send(no_was(low, **floating(101, execution_time="092100")))
    assert prices(firms) == [(101, 101, 100)]
    firms.rig.move_to("2026-03-02T17:14:59")
    firms.enter(**floating(102, execution_time="171400"))
    firms.rig.move_to("2026-03-02T17:15:00")
    firms.enter(**floating(110, execution_time="171430"))
    assert prices(firms) == [(102, 102, 100)]


def test_a_reversal_ends_an_earlier_days_trade_once(firms):
    number, cancelled = firms.enter(), firms.enter()
    firms.send(cancel(cancelled))
    firms.rig.restart("2026-03-03T09:30")
    assert firms.reason(cancel(number)) == "NOT AN OPEN TRADE"
    assert firms.reason(no_was(number, side="B")) == "NOT AN OPEN TRADE"
    assert firms.reason(entry(**reversing(cancelled))) == "TRADE ALREADY CANCELED"
    theirs = reversing(number, rpid="ABCD", cpid="XYZA")
    assert firms.reason(entry(**theirs), "ABCD") == "NOT TRADE SUBMITTER"
    for name, changes in {
        "BOND": {"cusip": FLOATER.cusip},
        "SIDE": {"side": "B"},
        "VOLUME": {"volume": "000010000001"},
        "PRICE": {"price": "0100000001"},
        "YIELD": {"yield_sign": "-"},
        "COMMISSION": {"buyer_commission": "00000001"},
        "CONTRA": {"cpid": "C"},
        "DATE": {"trade_date": "02272026"},
        "TIME": {"execution_time": "092501"},
        "MODIFIER": {"modifier": "C"},
        "P/A": {"buyer_capacity": "A"},
        "SPECIAL PRICE": {"special_price": "Y", "special_memo": "PACKAGE"},
        "CLEARING NUMBER": {"rp_clearing": "0999"},
        "CONTRA BRANCH": {"contra_branch": "NY 2"},
    }.items():
        assert f"REVERSAL'S {name} IS NOT" in firms.reason(entry(**reversing(number, **changes)))

    alike = {"seller_capacity": "P", "cp_clearing": "0222", "reference": "OTHER", "override": "O"}
    reversal = firms.enter(**reversing(number, **alike))
    assert firms.reason(entry(**reversing(number))) == "NOT AN OPEN TRADE"
    assert firms.reason(entry(**reversing(reversal))) == "NOT AN OPEN TRADE"
    second = firms.answer(no_was(reversal, **reversing(number, reference="NEW"))).control_number
    assert statuses(firms) == ["reversed", "cancelled", "replaced", "open"]
    firms.send(cancel(second))
    assert statuses(firms) == ["open", "cancelled", "replaced", "cancelled"]

    todays = firms.enter(as_of="Y", trade_date="03022026")
    assert firms.reason(entry(**reversing(todays))) == "INVALID REVERSAL FLAG"
    assert firms.enter(**reversing("0000000007"))  # from before this store


def test_copies_and_what_the_contra_side_never_sees(firms):
    def secrets_seen(replies):
        assert all(reply.mpid == account for account, reply in replies.items())
        return {
            account: "REF-" in str(one) or "MEMO-" in str(one) for account, one in replies.items()
        }

    for sender, changes, seen in (
        ("CLRG", {"rpgu": "CORA"}, {"CLRG": True, "ABCD": False, "COPY": True}),
        ("XYZA", {"cpid": "CLRG", "cpgu": "CORA"}, {"XYZA": True, "CLRG": False, "COPY": False}),
        ("CORA", {"cpid": "COPY"}, {"CORA": True, "COPY": False}),
        ("XYZA", {"cpid": "WEBS"}, {"XYZA": True}),
    ):
        changes["rpid"] = sender
        entered = firms.send(entry(**changes), sender)
        corrected = firms.send(no_was(entered[sender].control_number, side="B", **changes), sender)
        cancelled = firms.send(cancel(corrected[sender].control_number, ""), sender)
        assert [*map(secrets_seen, (entered, corrected, cancelled))] == [seen] * 3
        assert {account: one.kind == "BCEN" for account, one in entered.items()} == seen


def test_a_service_bureau_names_its_client_on_line_0(firms):
    assert firms.reason(entry(), "BURO") == "RPID NOT AUTHORIZED"
    assert firms.send(entry(), "ABCD", "XYZA")["ABCD"].reason == "RPID NOT AUTHORIZED"
    replies = firms.put(wrap(entry(), 1, "XYZA"), "BURO")  # each station has its own numbers
    assert replies["BURO"] == replies["XYZA"]
    assert (replies["BURO"].mpid, replies["ABCD"].kind) == ("XYZA", "BCAL")
    assert (
        firms.send(cancel(replies["BURO"].control_number), "XYZA", "DESK01").keys()
        == replies.keys()
    )


def test_sequence_numbers(firms):
    def send(*numbers):
        count = len(firms.rig.queued)
        payloads = [wrap(entry(reference=f"{count}-{at}"), n) for at, n in enumerate(numbers)]
        return [getattr(firms.put(payload)["XYZA"], "reason", None) for payload in payloads]

    assert send(1, 2, 11, 7) == [None] * 4
    firms.rig.restart("2026-03-02T09:31")
    assert send(7) == ["SEQUENCE NUMBER 0007 ALREADY USED: NEXT IS 0012"]
    assert send(9998, 9999, 1, 2) == [None] * 4
    assert all("ALREADY USED: NEXT IS 0003" in reason for reason in send(2, 9999))
    firms.rig.move_to("2026-03-03T09:30")
    assert send(2, 1, 9999) == [None] * 3


def test_a_resend_is_one_only_on_the_same_day(firms):
    payload = wrap(entry(), 1)
    first = firms.put(payload)
    assert firms.put(payload) == {}  # its reply is still waiting
    firms.rig.consume("XYZA")
    firms.rig.consume("ABCD")
    firms.rig.restart("2026-03-02T23:59:59")
    assert firms.put(payload) == {"XYZA": first["XYZA"]}
    firms.rig.move_to("2026-03-03T09:30")
    assert firms.put(payload)["XYZA"].control_number == "1000000002"


def test_a_symbol_follows_its_imports(firms):
    by_symbol = entry(**floating(100, cusip="", symbol=FLOATER.symbol))
    heir = replace(FLOATER, cusip="037833100")
    assert firms.answer(by_symbol).trade.cusip == FLOATER.cusip
    firms.rig.load(heir)
    assert firms.reason(by_symbol) == "INVALID SYMBOL"
    firms.rig.load(replace(FLOATER, deleted=True))
    assert firms.answer(by_symbol).trade.cusip == heir.cusip
    firms.rig.load(replace(heir, symbol="NEW.GA"), replace(FLOATER, symbol=None))
    assert firms.reason(by_symbol) == "BOND NOT FOUND"


def test_trace_does_not_wait_behind_pended_mt515s(firms, monkeypatch):
    rig = firms.rig
    rig.move_to("2026-03-02T22:00")
    rig.put(mt515())
    monkeypatch.setattr(rig.store, "first_pended", None)  # so the schedule is stuck
    rig.move_to("2026-03-03T09:30")
    assert firms.enter()
    assert rig.store.counter(Counter.PENDED) == 1


def test_no_trace_trade_reaches_the_feed_or_its_files(firms):
    firms.send(cancel(firms.answer(no_was(firms.enter(), side="B")).control_number))
    firms.enter()
    firms.rig.move_to("2026-03-04T09:30")
    assert firms.rig.tape() == []
    assert firms.rig.rows("SELECT count(*) > 0 FROM files") == [(1,)]
    for table in ("sides", "trades", "published"):  # with the feed log, all that files are made of
        assert firms.rig.rows(f"SELECT * FROM {table}") == []


def test_a_restored_site_issues_no_number_again(firms):
    first = int(firms.enter())
    firms.rig.store.mark({Counter.CUT_AT: 1})
    firms.rig.run(inputs.Resume(host_time=10**6, simulated=True))
    assert first + 10**7 <= int(firms.enter()) < 10**10


def test_verify_finds_damage(firms):
    firms.send(no_was(firms.enter(), side="B"))
    store = firms.rig.connection
    for damage, finding in (
        ("UPDATE trace_trades SET sale_price = 1", "1000000001: its columns are not"),
        ("UPDATE trace_trades SET body = '{'", "1000000001: its record cannot be read"),
        (
            "DELETE FROM trace_trades WHERE sale_price",
            "it is replaced, but not by trade 1000000002",
        ),
        ("DELETE FROM trace_trades WHERE sale_price IS NULL", "it ends trade 1000000001"),
        ("UPDATE journal SET side_id = NULL", "no journal entry made it"),
        ("UPDATE counters SET value = 1 WHERE name = 'trace_number'", "counter trace_number"),
    ):
        store.execute("BEGIN")
        store.execute(damage)
        assert finding in "\n".join(check_store(store))
        store.execute("ROLLBACK")
    assert prices(firms) == [(Decimal(100),) * 3]
