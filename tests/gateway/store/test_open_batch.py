"""Inside a batch, the store answers from memory just what SQLite would, also after a rollback."""

import sqlite3
from contextlib import closing
from datetime import date, datetime
from decimal import Decimal
from random import Random

import pytest

from gateway.core.effects import (
    PublicationStored,
    ReportRemembered,
    ReportsForgotten,
    SideStored,
    TradeStored,
)
from gateway.core.records import (
    Comparison,
    InterDealerTerms,
    Published,
    Side,
    SideKind,
    Status,
    Terms,
    Trade,
)
from gateway.core.rttm.keys import PURGED
from gateway.store.schema import MIGRATIONS
from gateway.store.state import StoredState
from gateway.store.writer import Store
from protocol.feed import TradeType

DAYS = [date(2026, 3, day) for day in (2, 3, 4)]
XREFS = [(scope, xref) for scope in "st" for xref in "WXYZ"]
FINGERPRINTS = [(account, bytes([byte])) for account in "ab" for byte in range(4)]


def connect():
    connection = sqlite3.connect(":memory:", isolation_level=None)
    connection.executescript("\n;".join(MIGRATIONS))
    return connection


def any_effect(random):
    number, amount = random.randint(1, 8), Decimal(random.randint(1, 4))
    day = random.choice([*DAYS, *[None] * 12])
    comparison = Comparison(
        tid=number,
        submitted_on=DAYS[0],
        key=random.choice(["a", "a", "b", PURGED, None]),
        due_on=day,
        awaits_simulation=random.random() < 0.1,
    )
    scope, xref = random.choice(XREFS)
    side = Side(
        id=number,
        kind=SideKind.BILATERAL,
        trade_id=None,
        xref_scope=scope,
        account="1563",
        sender="1563",
        received_at=0,
        terms=Terms(xref=xref, street=InterDealerTerms(money=amount)),
        cancelled=random.random() < 0.3,
        status=Status.SATISFACTORY,
        comparison=comparison,
    )
    trade = Trade(
        control_number=number,
        trade_type=TradeType.SALE,
        cusip="",
        traded=datetime(2026, 3, 2, 12),
        settlement_date=day,
        par=amount,
        price=None,
    )
    published = Published(
        control_number=number, trade_date=DAYS[0], line=b"%d" % amount, visible=True, unmask_on=day
    )
    remembered = ReportRemembered(*random.choice(FINGERPRINTS), number, random.randint(0, 9))
    stored = [SideStored(side), TradeStored(trade), PublicationStored(published), remembered]
    return random.choice([*stored * 3, SideStored(side), ReportsForgotten(number)])


def any_question(random):
    number, day, amount = random.randint(1, 9), random.choice(DAYS), Decimal(random.randint(1, 4))
    key = random.choice(["a", "b", "c", PURGED])
    matching = ("oldest_with_key", key, amount, Decimal(1), number, number // 2)
    return random.choice(
        [
            *[matching] * 4,
            *[(name, number) for name in ("side", "trade", "published")],
            *[(name, day) for name in ("first_side_due", "first_to_unmask")],
            ("first_to_simulate",),
            *[("side_by_xref", *random.choice(XREFS))] * 4,
            *[("first_sending", *random.choice(FINGERPRINTS), number // 2)] * 3,
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_answers_are_those_of_a_store_that_writes_every_row_at_once(seed):
    random, written = Random(seed), connect()
    with closing(Store(connect())) as store, closing(Store(written)) as eager:
        for _ in range(100):
            store.begin()
            eager.begin()
            for _ in range(random.randint(1, 20)):
                if random.random() < 0.2:
                    store.look_up(random.sample(FINGERPRINTS, 5), random.sample(XREFS, 5), [])
                effects = [any_effect(random)]
                store.apply(effects)
                eager.apply(effects)
                eager.flush()
                name, *arguments = any_question(random)
                expected = getattr(StoredState(written), name)(*arguments)
                assert getattr(store, name)(*arguments) == expected
            end = random.choice([Store.commit, Store.commit, Store.rollback])
            end(store)
            end(eager)
