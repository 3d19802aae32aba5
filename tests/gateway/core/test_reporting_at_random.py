"""Random customer and IDRO reports from three accounts, against a model of what is public."""

from random import Random

import pytest

from tests.support.inter_dealer import ON_PRICE, REGO, sell
from tests.support.rig import codes
from tests.support.seeds import more_seeds

ACTS_FOR = {"1563": ("ABCD", "EFGH"), "SB01": ("ABCD",), "1511": ()}
IDRO = REGO | ON_PRICE | {"rgdp": None, "trtr": "TRLK", "contra": "IDRO", "contra_capacity": "AGEN"}
# A variation, and what it makes of the report.
VARIATIONS = [
    *[({}, "public")] * 4,
    ({"trtr": "TRDC"}, "public"),
    ({"spxr": "M900"}, "private"),
    ({"capacity": None}, "private"),
    ({"market": "OTCP"}, "refused"),
]


@pytest.mark.parametrize("seed", more_seeds([1, 2]))
def test_the_feed_replayed_is_always_the_publishable_trades(rig, seed):
    chance = Random(seed)
    standing = {}  # by dealer, X-REF and any stranger: its control number, and if it is an IDRO
    expected, public, kinds = {}, {}, set()
    for step in range(400):
        account, dealer = chance.choice([*ACTS_FOR, "1563"]), chance.choice(["ABCD", "EFGH"])
        record, xref = chance.choice(["INST", "INST", "MDFC", "CANC"]), f"X{chance.randrange(4)}"
        par, idro = chance.choice([10_000, 5_000_000, 5_000_001]), chance.random() < 0.15
        changes, fate = chance.choice(VARIATIONS)
        report = changes | {"record": record, "xref": xref, "participant": "1563", "par": f"{par},"}
        if idro:
            parties = {"dealer": "ABCD", "contra_dealer": dealer}
            (reply,) = sell(rig, account, **IDRO | report | parties).to(account)
        else:
            reply = rig.send(account, dealer=dealer, **report)
        assert "F002" not in codes(reply), step

        key = (dealer, xref, None if dealer in ACTS_FOR[account] else account)
        stored = standing.get(key)
        applies = stored is None if record == "INST" else stored and stored[1] == idro
        if applies and (fate != "refused" or record == "CANC"):
            number, _ = standing.setdefault(key, (reply.control_number, idro))
            expected.pop(number, None)
            if record == "CANC":
                del standing[key]
            elif fate == "public" and not idro:
                expected[number] = "MM+" if par > 5_000_000 else f"{par}.00"

        for line in rig.tape():
            kinds.add(line[6])
            assert line[17] != "5000001.00", step
            assert (line[6] == "I") == (public.pop(line[4], None) is None), step
            if line[6] != "C":
                public[line[4]] = line[17]
        assert public == expected, step
    assert kinds == set("IMC")
