"""Reports through the real core and store: each is answered, and nothing raises.

An input is a conversation, with a line of `==` between its messages. An empty message moves the
clock on. The transaction is rolled back at the end, so every input meets the same site.
"""

import atexit
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from gateway.base.instants import DAY
from gateway.core import schedule
from gateway.core.decide import decide
from gateway.core.effects import Journaled, LinePublished, ReplyQueued
from gateway.core.records import Outcome
from gateway.engine.payloads import make_ctci_report
from protocol import ctci, feed, iso15022
from tests.fuzz.inputs import conversations
from tests.support import trace
from tests.support.inter_dealer import ON_PRICE, street
from tests.support.rig import NEW_ISSUE, Rig, mt515

SEPARATOR = b"\r\n"
_BETWEEN = b"\r\n==\r\n"
_MAX_MESSAGES = 8
_PARTICIPANTS = ("1563", "1511", "SB01")
_DECODERS = {
    b"509": iso15022.decode_mt509,
    b"518": iso15022.decode_mt518,
    b"599": iso15022.decode_mt599,
}


def seeds():
    by_yield = {"price": None, "deal_yield": "4,5", "settles": None, "wiss": "WISS"}
    terms = {"seller_commission": "00250000", "seller_capacity": "A", "override": "O"}
    flows = [
        *conversations("**/*.script", ["send"]),
        [mt515(seme="1", cusip=NEW_ISSUE.cusip, **by_yield)],
        [mt515(seme="1", par="6000000,", spxr="M020"), b"", mt515(seme="2", record="CANC")],
        [street(seme="1", concession="USD1,", tpro_yield="5,", **ON_PRICE), b"", b""],
        [
            trace.wrap(trace.entry(**terms), 1),
            trace.wrap(trace.no_was("1000000001", price="0099000000", override="O"), 2),
            trace.wrap(trace.cancel("1000000002"), 3),
        ],
        [
            trace.wrap(trace.entry(), 1),
            b"",
            trace.wrap(trace.entry(**trace.reversing("1000000001")), 1),
        ],
    ]
    return [_BETWEEN.join(flow) for flow in flows]


@cache
def _site():
    folder = TemporaryDirectory()
    atexit.register(folder.cleanup)
    rig = Rig(Path(folder.name, "store.db"))
    atexit.register(rig.close)
    trace.Firms(rig)
    return rig


def check(data):
    """Return the outcome of each report."""
    rig, outcomes = _site(), []
    now = rig.now
    rig.store.begin()
    try:
        for payload in data.split(_BETWEEN)[:_MAX_MESSAGES]:
            if payload:
                outcomes.append(_put(rig, now, payload))
            else:
                now += DAY
            while (due := schedule.next_tick(rig.store, rig.policy, now, idle=True))[0] <= now:
                _turn(rig, *due)
    finally:
        rig.store.rollback()
    return outcomes


def _put(rig, now, payload):
    if b"OTHER" in payload:
        account = next((name for name in ("CLRG", "CORA") if name.encode() in payload), "XYZA")
        report = make_ctci_report(account, trace.PASSWORD.encode(), payload)
    else:
        named = (name for name in _PARTICIPANTS if name.lower().encode() in payload[:12])
        report = rig.report(payload, next(named, "1563"))
    effects = _turn(rig, now, report)
    (entry,) = (effect.entry for effect in effects if type(effect) is Journaled)
    told = {effect.reply.account for effect in effects if type(effect) is ReplyQueued}
    assert report.account in told or entry.outcome in (Outcome.RESEND, Outcome.PENDED)
    if entry.outcome is Outcome.REJECTED:
        assert not any(type(effect) is LinePublished for effect in effects)
    return entry.outcome


def _turn(rig, at, given):
    effects = decide(rig.store, rig.policy, at, given)
    rig.store.apply(effects)
    rig.store.flush()
    for effect in effects:
        if type(effect) is LinePublished:
            assert feed.encode(feed.decode(effect.line)) == effect.line
        elif type(effect) is ReplyQueued and effect.reply.account in _PARTICIPANTS:
            _DECODERS[effect.reply.payload[20:23]](effect.reply.payload)
        elif type(effect) is ReplyQueued:
            ctci.decode_reply(effect.reply.payload)
    return effects
