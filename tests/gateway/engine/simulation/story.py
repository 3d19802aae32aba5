"""What the dealers report, and what the specifications say must come of it."""

from collections import Counter, defaultdict
from typing import NamedTuple

from tests.gateway.engine.simulation.clients import field
from tests.support.inter_dealer import street
from tests.support.rig import mt515, tags

DAYS = ("20260302", "20260303", "20260304", "20260305")


class Report(NamedTuple):
    account: str
    reference: str
    payload: bytes
    par: int


class Story:
    """Each trade has its own par, by which its lines are known."""

    def __init__(self, random):
        self._random = random
        self.reports = []
        self.lines = {}  # by par: the trade type, transaction type and price of each, in order
        self._standing = []  # the customer trades that can be corrected
        self._second_sides = []

    def _add(self, write, account, par, **fields):
        reference = f"R{self._random.getrandbits(24):06X}{len(self.reports)}"
        payload = write(account, seme=reference, xref=f"X{par}", par=f"{par},", **fields)
        self.reports.append(Report(account, reference, payload, par))
        return self.reports[-1]

    def next_report(self, day):
        random, par = self._random, 5000 * (len(self.lines) + 1)
        dates = {"traded": f"{day}092500", "settles": DAYS[DAYS.index(day) + 1]}
        kind = random.choice(("customer", "customer", "correction", "first side", "second side"))
        if kind == "correction" and self._standing:
            return self._correct()
        if kind == "second side" and self._second_sides:
            return self._second_side()
        if kind == "first side":
            self.lines[par] = []
            terms = dates | {"money": None, "accrued": None, "price": "100,"}
            buy = {"buse": "BUYI", "contra": "1563", "contra_dealer": "ABCD"}
            sides = [("1563", par, terms), ("1511", par, terms | buy)]
            random.shuffle(sides)
            self._second_sides.append(sides.pop())
            return self._add(street, *sides[0][:2], **sides[0][2])
        account = random.choice(("1563", "1511"))
        self.lines[par] = [("S", "I", "100.000")]
        self._standing.append((account, par, dates))
        return self._add(mt515, account, par, **dates)

    def _second_side(self):
        account, par, terms = self._second_sides.pop(0)
        self.lines[par].append(("D", "I", "100.000"))
        return self._add(street, account, par, **terms)

    def _correct(self):
        account, par, dates = trade = self._random.choice(self._standing)
        price = self.lines[par][-1][2]
        if self._random.random() < 0.4:
            self._standing.remove(trade)
            record, letter = "CANC", "C"
        else:
            record, letter, price = "MDFC", "M", f"{float(price) + 0.125:.3f}"
        self.lines[par].append(("S", letter, price))
        return self._add(mt515, account, par, record=record, price=price.replace(".", ","), **dates)

    def check_lines(self, lines):
        """Return each trade's control number, by its par."""
        shown, numbers = defaultdict(list), defaultdict(set)
        for found in map(tags, lines):
            par = int(found[17].removesuffix(".00"))
            shown[par].append((found[5], found[6], found[18]))
            numbers[par].add(found[4])
        expected = {par: wanted for par, wanted in self.lines.items() if wanted}
        assert shown == expected, f"the feed has {dict(shown)}, and not {expected}"
        every = [number for some in numbers.values() for number in some]
        assert len(set(every)) == len(every) == len(numbers), f"control numbers: {numbers}"
        return dict(zip(numbers, every, strict=True))

    def check_replies(self, replies, control_numbers):
        """`replies` has each account's, once each. RTRS may add its own to RTTM's."""
        answers = defaultdict(list)
        for account, payloads in replies.items():
            for payload in payloads:
                if payload[20:23] == b"509":
                    answers[account, field(payload, "RELA")].append(payload)
        for report in self.reports:
            mine = answers[report.account, report.reference]
            statuses = Counter(one.partition(b":25D::")[2][:4].decode() for one in mine)
            is_customers = b"PARTCUST" in report.payload
            wanted = "AFFM" if is_customers else "IPRC"
            assert statuses[wanted] == max(statuses.values(), default=0) == 1, (report, mine)
            if is_customers:
                assert field(mine[0], "TRRF") == control_numbers[report.par], (report, mine)
