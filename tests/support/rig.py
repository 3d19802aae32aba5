"""A site without sockets or threads: the real store and sequencer, on a clock that tests move."""

import sqlite3
from collections import deque
from contextlib import closing
from datetime import date, datetime
from decimal import Decimal
from functools import cache
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import pytest

from gateway.core import inputs
from gateway.core.effects import LinePublished, ReplyQueued
from gateway.core.policy import Policy
from gateway.core.reference import Account, Call, Dealer, Firm, Market, Role, Security
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Sequencer, Submission
from gateway.store import database
from gateway.store.writer import Store
from protocol.iso15022 import decode_mt509
from tests.support.sites import ACCOUNTS, DEALERS, MONDAY, SECURITY

# Settling on 2026-03-03, a coupon date, it yields exactly 5% at 100.
PAR_BOND = Security(
    "78764HAD6", coupon=Decimal(5), maturity_date=date(2036, 3, 3), calls=(), description="PAR BOND"
)
# Settling on 2026-02-18 at 100.24, the MSRB published a yield of 3.935, to the call.
PUBLISHED_BOND = Security(
    "000000AA7",
    coupon=Decimal(4),
    maturity_date=date(2039, 4, 1),
    calls=(Call(date(2030, 4, 1), Decimal(100)),),
)
NEW_ISSUE = Security(
    "000000AB5",
    coupon=Decimal(5),
    maturity_date=date(2036, 3, 17),
    calls=(),
    first_settlement_date=date(2026, 3, 17),
)
DELETED = Security("000000AC3", deleted=True)
CORPORATE = Security("000000AD1", market=Market.CORPORATE)
UNLISTED_CUSIP = "037833100"
RECORDS = (
    *(SECURITY, PAR_BOND, PUBLISHED_BOND, NEW_ISSUE, DELETED, CORPORATE),
    *DEALERS,
    Dealer("EFGH", "1563"),  # clears with ABCD, but does not use its bureau
)

_references = count(1)


def instant(text):
    """Return the instant of an Eastern time such as 2026-03-02T09:30."""
    moment = datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("America/New_York"))
    return round(moment.timestamp() * 1_000_000)


def mt515(account="1563", **changes):
    """Write a customer report from the specification's layout, not with our encoder.

    Unchanged, it is a clean principal sale for 09:30 on MONDAY. None leaves a field out.
    """
    record = changes.get("record", "INST")
    sender = account if account.isdigit() else "1563"
    values = {
        "password": ACCOUNTS[account][1],
        "sender": sender,
        "receiver": "NSCCREGO",
        "seme": f"MSG{next(_references):07}",
        "function": "CANC" if record == "CANC" else "NEWM",
        "trtr": "CASH",
        "xref": "X1",
        "prev": "NOREF" if record == "CANC" else None,
        "trrf": None,
        "traded": "20260302092500",
        "settles": "20260303",
        "wiss": None,
        "price": "100,",
        "deal_yield": None,
        "market": "OTMU",
        "buse": "SELL",
        "pric": None,
        "record": record,
        "participant": sender,
        "contra": "CUST",
        "dealer": "WXYZ" if sender == "1511" else "ABCD",
        "capacity": "PRIN",
        "par": "10000,",
        "units": None,
        "cusip": PAR_BOND.cusip,
        "dest": "/DEST02",
        "spxr": None,
        "tpro_yield": None,
        "commission": None,
        "concession": None,
        "meor": account,
    }
    assert not changes.keys() - values.keys()
    values |= changes

    def field(prefix, name, block=None):
        lines = [] if values[name] is None else [f"{prefix}{values[name]}"]
        return [f":16R:{block}", *lines, f":16S:{block}"] if block and lines else lines

    own, other = ("BUYR", "SELL") if values["buse"] == "BUYI" else ("SELL", "BUYR")
    lines = [
        "{password:12}{sender:8}515/000/GSCC{receiver:8}".format(**values),
        ":16R:GENL",
        *field(":20C::SEME//", "seme"),
        *field(":23G:", "function"),
        ":98C::PREP//20260302093000",
        *field(":22F::TRTR/GSCC/", "trtr"),
        *field(":20C::MAST//", "xref", "LINK"),
        *field(":20C::PREV//", "prev", "LINK"),
        *field(":20C::TRRF//", "trrf", "LINK"),
        ":16S:GENL",
        ":16R:CONFDET",
        *field(":98C::TRAD//", "traded"),
        *field(":98A::SETT//", "settles"),
        *field(":98B::SETT//", "wiss"),
        *field(":90A::DEAL//PRCT/", "price"),
        *field(":90A::DEAL//YIEL/", "deal_yield"),
        *field(":94B::TRAD/GSCC/", "market"),
        *field(":22H::BUSE//", "buse"),
        *field(":22F::PRIC/GSCC/", "pric"),
        *field(":22F::PROC/GSCC/", "record"),
        ":22H::PAYM//APMT",
        *field(f":95R::{other}/GSCC/PART", "contra", "CONFPRTY"),
        ":16R:CONFPRTY",
        *field(f":95R::{own}/GSCC/PART", "participant"),
        *field(":70E::DECL//GSCC/CORR", "dealer"),
        *field(":22F::TRCA//", "capacity"),
        ":16S:CONFPRTY",
        *field(":36B::CONF//FAMT/", "par"),
        *field(":36B::CONF//UNIT/", "units"),
        *field(":35B:/US/", "cusip"),
        *field(":70E::TPRO//GSCC", "dest"),
        *field("/SPXR", "spxr"),
        *field("/YIEL", "tpro_yield"),
        ":16S:CONFDET",
        ":16R:SETDET",
        ":22F::SETR//RPTO",
        *field(":19A::EXEC//", "commission", "AMT"),
        *field(":19A::SPCN//", "concession", "AMT"),
        ":16S:SETDET",
        *field(":95Q::MEOR//", "meor", "OTHRPRTY"),
        "-",
    ]
    return "\r\n".join(lines).encode()


def codes(reply):
    return [reason.code for reason in reply.reasons]


def rsta(reply):
    return reply.reasons[0].regulatory_status if reply.reasons else None


def tags(line):
    """Split a feed line as a subscriber would."""
    pairs = (field.split("=") for field in line.decode().removesuffix("\r\n").split(","))
    return {int(tag): value for tag, value in pairs}


def contents(path):
    """Return every committed row of every table."""
    with closing(sqlite3.connect(path)) as connection:
        tables = connection.execute(
            "SELECT name FROM sqlite_master WHERE type = 'table' AND name != 'commits'"
        )
        return {
            name: connection.execute(f"SELECT * FROM {name}").fetchall()
            for (name,) in tables.fetchall()
        }


@cache
def empty_store():
    """Making a store takes longer than most tests that use one."""
    with TemporaryDirectory() as folder:
        database.create(path := Path(folder, "empty.db"))
        return path.read_bytes()


class Rig:
    """`batches`, `lines` and `queued` hold all that has been committed, as a server is told it."""

    def __init__(self, path, start=MONDAY, *, simulated=True, policy=None, records=RECORDS):
        self.path = path
        self.policy = policy or Policy()
        self.simulated = simulated
        self.seconds = 0.0  # the steady clock, by which a failed tick is retried
        self.batches, self.lines, self.queued = [], [], []
        self._seen = 0
        self.now = None
        path.write_bytes(empty_store())
        self._open()
        accounts = [Account(name, role, "unused", 0) for name, (role, _) in ACCOUNTS.items()]
        self.run(*(inputs.AddAccount(one) for one in accounts if one.role is not Role.SUBSCRIBER))
        self.load(*records)
        self._start(start)

    def _open(self):
        self.connection = database.open_for_writing(self.path)
        self.connection.execute("PRAGMA synchronous = OFF")  # no test here cuts the power
        self.store = Store(self.connection)
        self.sequencer = Sequencer(self.store, self.policy, lambda: self.seconds)

    def _start(self, at):
        start = Submission(inputs.StartClock(self.simulated), instant(at))
        self.now = None
        self.drain([start])
        if start.error:
            raise start.error
        self.move_to(at)

    def close(self):
        self.store.close()

    def restart(self, at):
        self.close()
        self._open()
        self._start(at)

    def drain(self, submissions=()):
        """Run the sequencer until it has nothing to do."""
        inbox = deque(submissions)
        while True:
            result = self.sequencer.run(inbox, self.now)
            if result.batch:
                self.batches.append(result.batch)
                self.lines += [e.line for e in result.batch.effects if type(e) is LinePublished]
                self.queued += [e for e in result.batch.effects if type(e) is ReplyQueued]
            if not inbox and not result.more_is_due:
                return result

    def run(self, *given):
        """Submit the inputs together, and raise the first one's error if any has one."""
        submissions = [Submission(one, self.now or 0) for one in given]
        self.drain(submissions)
        for submission in submissions:
            if submission.error:
                raise submission.error

    def load(self, *records):
        rows = [[one for one in records if type(one) is kind] for kind in (Security, Dealer, Firm)]
        self.run(inputs.BeginImport(), inputs.StageReference(*rows), inputs.CompleteImport())

    def move_to(self, at):
        self.now = instant(at)
        self.run(inputs.MarkTime())

    def report(self, payload, account="1563"):
        password = ACCOUNTS[account][1].encode()
        return make_report(account, password, payload, self.policy.max_payload_bytes)

    def put(self, payload, account="1563"):
        """Send a payload, and return the replies that it caused at once."""
        before = len(self.queued)
        self.run(self.report(payload, account))
        assert all(queued.reply.account == account for queued in self.queued[before:])
        return self.replies(before)

    def send(self, account="1563", **changes):
        """Send `mt515(account, **changes)`, and return its one reply."""
        (reply,) = self.put(mt515(account, **changes), account)
        return reply

    def modify(self, account="1563", **changes):
        return self.send(account, record="MDFC", **changes)

    def cancel(self, account="1563", **changes):
        return self.send(account, record="CANC", **changes)

    def replies(self, start=0):
        return [decode_mt509(queued.reply.payload) for queued in self.queued[start:]]

    def consume(self, account="1563"):
        positions = [queued.position for queued in self.queued if queued.reply.account == account]
        self.run(inputs.ConsumeReplies(account, positions))

    def tape(self):
        """Return the trade lines published since the last call, each as its tags."""
        new, self._seen = self.lines[self._seen :], len(self.lines)
        return [tags(line) for line in new if line.startswith(b"1=T")]

    def rows(self, query, *parameters):
        with closing(sqlite3.connect(self.path)) as connection:
            return connection.execute(query, parameters).fetchall()


@pytest.fixture
def make_rig(tmp_path):
    made = []

    def make(*arguments, **options):
        made.append(Rig(tmp_path / f"store-{len(made)}.db", *arguments, **options))
        return made[-1]

    yield make
    for one in made:
        one.close()


@pytest.fixture
def rig(make_rig):
    return make_rig()
