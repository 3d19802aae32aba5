"""Seeded reports of every kind, valid and not, over weeks of closes, nights and restarts.

After each step the feed, replayed as a subscriber would, must equal what `Model` makes of the
stored sides. The model shares no code with the gateway's dissemination.
"""

import random
from collections import Counter, defaultdict
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import product

import pytest

from gateway.core.effects import CountersSet, LinePublished, SideStored
from gateway.core.policy import Policy, RttmSettings
from gateway.core.reference import Dealer
from tests.support.inter_dealer import ON_PRICE, QSR, REGO, SYNDICATE, Mail, street
from tests.support.rig import RECORDS, mt515, tags
from tests.support.seeds import more_seeds

# Only reports that may never be published have these prices, so a leak shows in the line itself.
AWAY_PRICE, IDRO_PRICE = 77, 66
LARGE = 5_000_000

BUYER = {"account": "1511", "buse": "BUYI", "contra": "1563", "contra_dealer": "ABCD"}
SELLER = {"account": "1563", "buse": "SELL"}
IDRO = REGO | {"trtr": "TRLK", "contra": "IDRO", "dealer": "EFGH", "contra_dealer": "ABCD"}
# Each kind of deal, and who reports it. The first dealer's word always counts.
DEALS = {
    "sale": [SELLER],
    "purchase": [SELLER | {"buse": "BUYI"}],
    "idro": [SELLER | IDRO | {"contra_capacity": "AGEN"}],
    "bilateral": [SELLER, BUYER],
    "absent contra": [SELLER | {"contra": "0777", "contra_dealer": "AWAY"}],
    "qsr sale": [SELLER | QSR, BUYER | {"ttco": "TTQS"}],
    "qsr purchase": [BUYER | QSR, SELLER | {"ttco": "TTQS"}],
    "takedown": [SELLER | SYNDICATE, BUYER | {"tpro": "/ITYPTS"}],
    "takedown, unflagged": [SELLER | SYNDICATE, BUYER],
}
FAULTS = [
    *({"capacity": None}, {"spxr": "M900"}, {"spxr": "M9"}, {"dealer": None}),
    *({"dealer": "NONE"}, {"dest": "/DEST01"}, {"cusip": "78764HAD7"}, {"market": "OTCP"}),
    *({"par": "7000000,"}, {"par": "1.5"}, {"traded": "20270101090000"}, {"xref": None}),
    *({"settles": "99991231"}, {"settles": None, "wiss": "WISS"}, {"password": "wrong"}),
]


def new_deal(chance, number, now):
    kind = chance.choice([*DEALS, "sale", "bilateral", "bilateral"])
    price = IDRO_PRICE if kind == "idro" else chance.choice([99, 100, 101, 102, AWAY_PRICE])
    par = chance.choice([10_000, LARGE, LARGE + 1000, 9_000_000])
    terms = {"par": f"{par},", "price": f"{price},", "settles": f"{now + timedelta(1):%Y%m%d}"}
    if kind not in ("sale", "purchase"):
        final_money = {"price": "0,", "money": f"USD{par * price // 100},"}
        terms |= ON_PRICE | {"price": f"{price},"} if chance.random() < 0.3 else final_money
        terms["rgdp"] = f"{price},"
    if kind == "idro":
        terms |= ON_PRICE | {"price": f"{price},"}
    return {"number": number, "kind": kind, "price": price, "terms": terms, "at": now}


def report(chance, deal, party, action):
    """Return an account and its payload."""
    values = deal["terms"] | DEALS[deal["kind"]][party] | {"xref": f"T{deal['number']}"}
    traded = deal["at"] - timedelta(days=chance.choice([0] * 6 + [3, 10]), minutes=party + 1)
    values["traded"] = f"{traded:%Y%m%d%H%M%S}"
    inter_dealer = deal["kind"] not in ("sale", "purchase", "idro")
    if action == "reverse" and inter_dealer:
        named = deal["number"] - (chance.random() < 0.15)
        values["tpro"] = f"{values.get('tpro', '')}/RVSL/RCTLT{named}"
        values["buse"] = "BUYI" if values["buse"] == "SELL" else "SELL"
        values["xref"] = f"R{deal['number']}"
    elif action == "TDDK" and inter_dealer:
        values |= {"record": action, "contra_xref": values["xref"], "tpro": "/DKRSE005"}
    elif action != "INST":
        values["record"] = "CANC" if action == "CANC" else "MDFC"
        values |= REGO if chance.random() < 0.4 else {}
    if chance.random() < (0.5 if action == "MDFC" else 0.15):
        values |= chance.choice(FAULTS)
    elif action == "MDFC" and chance.random() < 0.4:
        # A U code, on a trade that may be public.
        values |= {"capacity": None, "spxr": chance.choice([None, None, "M900"])}
    if chance.random() < 0.15:
        values |= {"rgdp": "98,"} if inter_dealer else {"pric": "WGTP"}
    if deal["price"] == AWAY_PRICE and party == 0:
        values["spxr"] = chance.choice(["M900", "M930", "M9"])
    payload = (street if "rgdp" in values else mt515)(**values)
    return values["account"], payload[
        : chance.randrange(900)
    ] if chance.random() < 0.02 else payload


def steps(chance, rig):
    """Move the clock or send a report, and yield after each."""
    now, deals = datetime(2026, 3, 2, 9, 30), []
    for number in range(300):
        if chance.random() < 0.15:
            now += timedelta(minutes=chance.choice([5, 60, 600, 1440]))
            chance.choice([rig.move_to] * 5 + [rig.restart])(now.isoformat())
            yield
        deals.append(new_deal(chance, number, now))
        for deal, action in (
            (deals[-1], "INST"),
            (chance.choice(deals[-3:]), chance.choice(["INST", "MDFC", "TDDK", "reverse"])),
            (chance.choice(deals[-20:]), chance.choice(["MDFC", "MDFC", "CANC", "reverse"])),
        ):
            parties = range(len(DEALS[deal["kind"]]))
            for party in chance.sample(parties, len(parties)):
                if chance.random() < 0.8:
                    account, payload = report(chance, deal, party, action)
                    rig.run(rig.report(payload, account))
                    yield


def fifth_business_day(day):
    """The weeks of this test have no holiday."""
    later = (day + timedelta(days) for days in range(1, 10))
    return [one for one in later if one.weekday() < 5][4]


def stands(side):
    has_u_code = any(code.startswith("U") for code in side.codes)
    return side.terms.street.reported and not side.cancelled and not has_u_code


class Model:
    """Follows the committed effects, a turn at a time."""

    def __init__(self):
        self.trades = defaultdict(dict)  # the sides that have a say, by control number
        self.targets = {}  # by control number
        self.reversals = {}
        self.public = {}  # what should be: type, trade date and time, par and price
        self.feed = {}  # what is: the last line of each trade
        self.revealed = set()
        self.seen = Counter()
        self._touched, self._lines = set(), []

    def follow(self, effect):
        if type(effect) is SideStored:
            side = effect.side
            if side.terms.street.reversal:
                self.reversals[side.id] = side
            elif side.trade_id and "target" in side.kind:
                self.targets[side.trade_id] = side
                self._touched.add(side.trade_id)
            elif side.trade_id and side.kind != "idro":
                self.trades[side.trade_id][side.id] = side
                self._touched.add(side.trade_id)
        elif type(effect) is LinePublished and effect.line.startswith(b"1=T"):
            self._lines.append(tags(effect.line))
        elif type(effect) is CountersSet:
            while self._touched:
                self._judge(self._touched.pop())
            while self._lines:
                self._replay(self._lines.pop(0))

    def _judge(self, number):
        sides = list(self.trades[number].values())
        good = sorted(filter(stands, sides), key=lambda side: not side.terms.dealer_sells)
        was_public = self.public.pop(number, None)
        both = filter(None, (*sides, self.targets.get(number)))
        if any((side.terms.special_condition or "").startswith("M9") for side in both):
            self.seen["away", sides[0].kind] += 1
        elif len(good) == len(sides) or (good and was_public):
            terms, kind = good[0].terms, good[0].kind
            days = [side.terms.traded.date() for side in sides]
            day, clock = min(days), terms.traded.time()
            if terms.par > LARGE:
                day = max(days)
                moments = [side.terms.traded for side in good]
                clock = next((one.time() for one in moments if one.date() == day), clock)
            agreed, *others = {side.terms.street.regulatory_price for side in good}
            price = terms.price or terms.street.money * 100 / terms.par
            price = agreed if agreed and not others else price
            letter = "D" if kind != "customer" else "S" if terms.dealer_sells else "P"
            price = price.quantize(Decimal("0.001"), "ROUND_DOWN")
            self.public[number] = (letter, day, clock, terms.par, price)
            self.seen["public", kind] += 1
            self.seen["on one side"] += len(good) < len(sides)

    def _replay(self, line):
        number = int(line[4])
        assert (line[6] == "I") == (number not in self.feed), line
        assert Decimal(line[18]) not in (AWAY_PRICE, IDRO_PRICE), line
        if line[17] != "MM+" and Decimal(line[17]) > LARGE and number not in self.revealed:
            for side in self.trades[number].values():
                assert fifth_business_day(side.terms.traded.date()) <= date.fromisoformat(line[23])
            self.revealed.add(number)
        self.feed[number] = line
        if line[6] == "C":
            del self.feed[number]
        self.seen[line[5] == "D", line[6]] += 1

    def compare(self, today):
        assert self.feed.keys() == self.public.keys()
        for number, (letter, day, clock, par, price) in self.public.items():
            masked = par > LARGE and number not in self.revealed and today < fifth_business_day(day)
            line = self.feed[number]
            assert (line[5], line[14], line[15], line[17], line[18]) == (
                *(letter, day.isoformat().replace("-", ""), clock.isoformat().replace(":", "")),
                *("MM+" if masked else f"{par:.2f}", str(price)),
            )


@pytest.mark.parametrize(
    ("seed", "contra"), more_seeds(enumerate(["ignore", "match", "dk", "differ"]))
)
def test_the_feed_always_equals_the_publishable_trades_and_leaks_nothing(make_rig, seed, contra):
    policy = Policy(rttm=RttmSettings(simulated_contra=contra))
    rig = make_rig(policy=policy, records=(*RECORDS, Dealer("AWAY", "0777")))
    model = Model()
    for _ in steps(random.Random(seed), rig):
        while rig.batches:
            for effect in rig.batches.pop(0).effects:
                model.follow(effect)
        model.compare(rig.store.day().business_date)
        assert rig.sequencer.tick_failure is None

    stored = [rig.store.trade(number) for number in model.trades]
    assert {one.control_number for one in stored if one and one.publishable} == model.feed.keys()
    assert max(map(len, model.trades.values())) == 2
    mail = Mail(rig, 0)
    earned = {*mail.codes("1563"), *mail.codes("1511")}
    assert "F002" not in earned

    applied = [one for one in model.reversals.values() if one.rttm.reverses]
    for reversal in applied:
        assert reversal.rttm.reverses not in model.feed
        for side in model.trades[reversal.rttm.reverses].values():
            assert side.terms.par == reversal.terms.par
            assert side.terms.settlement_date in (None, reversal.terms.settlement_date)

    # The traffic must have reached all that is checked.
    assert applied and model.revealed and model.seen["on one side"]
    assert {code[0] for code in earned} >= set("EFNQUX")
    assert rig.rows("SELECT 1 FROM sides WHERE CAST(body AS TEXT) LIKE '%idro%'")
    for kind in ("customer", "bilateral", "qsr", "syndicate"):
        assert model.seen["public", kind] and model.seen["away", kind], kind
    assert not [key for key in product((False, True), "IMCR") if not model.seen[key]]
