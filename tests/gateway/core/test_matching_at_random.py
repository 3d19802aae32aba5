"""Seeded inter-dealer traffic, valid and not, over a week of closes and restarts."""

import random
from collections import Counter

import pytest

from gateway.core.policy import Policy, RttmSettings
from gateway.core.records import Status
from gateway.core.reference import Dealer
from tests.support.rig import RECORDS
from tests.support.street import ON_PRICE, QSR, REGO, SYNDICATE, Mail, buy, sell

KINDS = [{}] * 6 + [QSR, SYNDICATE, {"ttco": "TTQS"}, {"tpro": "/ITYPTS"}]
VARIATIONS = [{}] * 12 + [
    *(REGO, ON_PRICE, {"dest": "/DEST01"}, {"capacity": None}, {"spxr": "M900"}),
    *({"money": "USD10000,5"}, {"rgdp": "99,"}, {"accrued": None}, {"dealer": None}),
    *({"contra": "0777"}, {"contra": "1563"}, {"buse": "BUYI"}, {"buse": "SELL"}),
    *({"traded": "20260227100000"}, {"settles": "99991231"}, {"par": "999999999,"}),
    ON_PRICE | {"settles": None, "wiss": "WISS"},
]


def traffic(chance, day):
    def xref():
        return f"T{chance.randrange(25)}"

    changes = {"xref": xref(), "traded": f"202603{day:02}092500", "settles": "20260305"}
    changes |= chance.choice(KINDS) | chance.choice(VARIATIONS)
    record = chance.choice(["INST"] * 5 + ["MDFC"] * 3 + ["CANC", "TDDK"])
    if record == "TDDK":
        changes |= {"contra_xref": xref(), "tpro": "/DKRSE005"}
    elif chance.random() < 0.2:
        changes["tpro"] = f"{changes.get('tpro', '')}/RVSL/RCTL{chance.randrange(1, 20):010}"
    return changes | {"record": record}


@pytest.mark.parametrize(("seed", "contra"), list(enumerate(["ignore", "match", "dk", "differ"])))
def test_the_feed_holds_each_standing_match_once_and_nothing_else(make_rig, seed, contra):
    chance = random.Random(seed)
    policy = Policy(rttm=RttmSettings(simulated_contra=contra))
    rig = make_rig(policy=policy, records=(*RECORDS, Dealer("AWAY", "0777")))
    for day in (2, 3, 4, 5, 9):
        rig.restart(f"2026-03-{day:02}T09:30")
        for _ in range(200):
            chance.choice((sell, buy))(rig, **traffic(chance, day))
        assert rig.sequencer.tick_failure is None
    assert not {"F002", "F999"} & {*Mail(rig, 0).codes("1563"), *Mail(rig, 0).codes("1511")}

    public = set()
    for line in rig.tape():
        assert (line[6] == "I") == (int(line[4]) not in public)
        (public.remove if line[6] == "C" else public.add)(int(line[4]))

    sides = [rig.store.side(one) for (one,) in rig.rows("SELECT id FROM sides")]
    matched = [side for side in sides if side.trade_id and not side.terms.street.reversal]
    assert max(Counter(side.trade_id for side in matched).values()) == 2
    held = set()
    for side in matched:
        faulty = side.cancelled or side.status is Status.UNSATISFACTORY
        if faulty or not side.terms.street.reported:
            if "target" not in side.kind:
                held.add(side.trade_id)
        elif side.terms.special_condition == "M900":
            held.add(side.trade_id)
    assert public == {side.trade_id for side in matched} - held != set()
