"""TRACE's firms and bonds, and CTCI written from the specification's columns, not by our codec."""

from collections import Counter
from datetime import date
from decimal import Decimal

from gateway.core.inputs import AddAccount
from gateway.core.reference import Account, CouponKind, Firm, Market, Role, Security
from gateway.engine.payloads import make_ctci_report
from protocol import ctci, cusip_check_digit, mqtt
from tests.protocol.ctci.test_exhibits import FIRST_LINE, SECOND_LINE
from tests.support.clients import QueueClient

PASSWORD = "tr4ce-secret"


def corporate(issue, symbol, **terms):
    base = f"00000X{issue}"
    return Security(base + cusip_check_digit(base), market=Market.CORPORATE, symbol=symbol, **terms)


# A trade on Monday 2026-03-02 settles on a coupon date, so at 100 it yields exactly 5%.
_FIVES = {"coupon": Decimal(5), "maturity_date": date(2036, 3, 5), "calls": ()}
BOND = corporate("AA", "ACME.GA", **_FIVES)
FLOATER = corporate("AB", "ACME.GB", kind=CouponKind.VARIABLE)
QUIET = corporate("AC", "ACME.GC", disseminated=False, **_FIVES)
GONE = corporate("AD", "ACME.GD", deleted=True, **_FIVES)
WHEN_ISSUED = corporate("AE", "ACME.GE", first_settlement_date=date(2026, 9, 5), **_FIVES)
FIRMS = (
    Firm("XYZA", clearing_number="0111"),
    Firm("ABCD", clearing_number="0222"),
    Firm("CLRG", clearing_number="0333", give_ups=("CORA", "CORB", "SUSP")),
    Firm("CORA"),
    Firm("CORB"),
    Firm("COPY", copies_of=("CORA",)),
    Firm("BURO", bureau_for=("XYZA",)),
    Firm("SUSP", suspended=True),
    Firm("WEBS"),  # it has no account
)
TRACE_RECORDS = (BOND, FLOATER, QUIET, GONE, WHEN_ISSUED, *FIRMS)
ACCOUNT_NAMES = ("XYZA", "ABCD", "CLRG", "CORA", "CORB", "COPY", "BURO", "SUSP", "NONE")

# XYZA sells ABCD 100 bonds at par.
CLEAN = {
    "side": "S",
    "reference": "REF-1",
    "volume": "000010000000",
    "cusip": BOND.cusip,
    "price": "0100000000",
    "yield_": "000005000000",
    "cpid": "ABCD",
    "rpid": "XYZA",
    "execution_time": "092500",
    "memo": "MEMO-1",
}


def trade_lines(start, exhibit, fields):
    """`exhibit` is 0 for an entry, 1 for a No/Was, 2 for BCEN and BCAL, and 3 for BCNW."""
    lines = [list(start.ljust((98, 128, 108, 138)[exhibit])), [" "] * (124 if exhibit > 1 else 130)]
    for name, value in fields.items():
        first, last = FIRST_LINE[name][exhibit] if name in FIRST_LINE else SECOND_LINE[name]
        assert len(value) <= last - first + 1, name
        lines[name in SECOND_LINE][first - 1 : first - 1 + len(value)] = value
    return ["".join(line) for line in lines]


def wrap(lines, sequence, originator="", branch="NY01"):
    destination = "BCER" if lines[0][0] == "C" else "BACT"
    header = [originator, branch, f"OTHER {destination}", ""]
    return "\r\n".join([*header, *lines, f"{sequence:04d}"]).encode()


def entry(**changes):
    return trade_lines("U", 0, CLEAN | changes)


def no_was(number, no_reference="REF-1", **changes):
    return trade_lines(f"N{no_reference:20}{number:10}", 1, CLEAN | changes)


def cancel(number, reference="REF-1"):
    return [f"C{reference:20}{number:10}"]


def floating(price, **changes):
    """The changes for a trade that needs no yield."""
    return {"cusip": FLOATER.cusip, "yield_": "", "price": f"{price:04d}000000"} | changes


def reversing(number, **changes):
    """The changes that reverse one of Monday's trades."""
    return {"as_of": "Y", "reversal": "R", "trade_date": "03022026", "memo": number} | changes


class Firms:
    """Sends CTCI to a `Rig`."""

    def __init__(self, rig, accounts=ACCOUNT_NAMES):
        self.rig = rig
        self._sequences = Counter()
        rig.load(*TRACE_RECORDS)
        rig.run(*(AddAccount(Account(name, Role.FIRM, "unused", 0)) for name in accounts))

    def put(self, payload, account="XYZA"):
        """Return each account's one reply."""
        before = len(self.rig.queued)
        self.rig.run(make_ctci_report(account, PASSWORD.encode(), payload))
        replies = [queued.reply for queued in self.rig.queued[before:]]
        assert len({reply.account for reply in replies}) == len(replies)
        return {reply.account: ctci.decode_reply(reply.payload) for reply in replies}

    def send(self, lines, account="XYZA", originator=""):
        self._sequences[account] += 1
        return self.put(wrap(lines, self._sequences[account], originator), account)

    def answer(self, lines, account="XYZA"):
        return self.send(lines, account)[account]

    def enter(self, **changes):
        """Return the control number."""
        return self.answer(entry(**changes), changes.get("rpid", "XYZA")).control_number

    def reason(self, lines, account="XYZA"):
        """A reject goes to its sender alone."""
        ((told, reply),) = self.send(lines, account).items()
        assert told == account
        return reply.reason


def firm_client(server, mpid, subscribe=True):
    client = QueueClient(server)
    client.system = "trace"
    assert client.log_in(mpid, PASSWORD) is mqtt.ConnectCode.ACCEPTED
    assert not subscribe or client.subscribe() == 1
    return client
