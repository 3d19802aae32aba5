"""The quick reader may decline a message, but must never read one otherwise than the engine."""

from datetime import datetime
from random import Random

from gateway.lab.market import Market
from protocol.iso15022 import MessageError
from protocol.iso15022.mt515 import _CODEC
from tests.support.reports import INSTRUCT

NOW = datetime(2026, 3, 2, 10)
PIECES = [b" ", b"\r\n", b"\n", b"\r", b":", b"/", b"-", b"\t", b"\xe9", b"X" * 20, b"/COCO", b""]


def samples():
    market = Market.invented(3, NOW.date(), securities=50)
    return [INSTRUCT, *(market.report(NOW).payload("secret") for _ in range(100))]


def outcome(decode, *arguments):
    try:
        return decode(*arguments)
    except MessageError as error:
        return str(error)


def mutate(random, data):
    lines = data.split(b"\r\n")
    at, other = random.randrange(len(lines)), random.randrange(len(lines))
    match random.randrange(5):
        case 0:
            del lines[at : at + random.randint(1, 3)]
        case 1:
            lines[at:at] = lines[other : other + random.randint(1, 5)]
        case 2:
            lines[at] += random.choice(PIECES)
        case _:
            cut = random.randint(0, len(lines[at]))
            rest = lines[at][cut + random.randrange(2) :]
            lines[at] = lines[at][:cut] + random.choice(PIECES) + rest
    return b"\r\n".join(lines)


def test_usual_reports_take_the_shortcut():
    assert all(_CODEC._shortcut.read(data) for data in samples())


def test_both_readers_agree_on_mutated_reports():
    random, originals, taken = Random(1), samples(), 0
    for _ in range(20_000):
        data = random.choice(originals)
        for _ in range(random.randrange(3)):
            data = mutate(random, data)
        depth = random.choice((1, 2, 8, 8, 8))
        assert outcome(_CODEC.decode, data, depth) == outcome(_CODEC.decode_in_full, data, depth)
        taken += data not in originals and _CODEC._shortcut.read(data) is not None
    assert taken > 500
