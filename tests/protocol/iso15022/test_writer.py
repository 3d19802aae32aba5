"""The compiled writer must write what a plain walk of the table does, and refuse the same."""

from functools import partial
from random import Random

import pytest
from msgspec.structs import fields

from protocol.iso15022 import MT509, MT515, MT518, MessageError, Party, Reason, mt509, mt515, mt518
from protocol.iso15022.layout import Unknown
from tests.support.table_writer import walk_table

USUAL = ["", "A", "99,5", "two words", "BUYR", "SELL", "NAFI", "REJT", "X" * 16, "{value}"]
AWKWARD = ["X" * 17, "Y" * 36, "a/b", "ends in a blank ", "word " * 30, "a\nb", ":" * 40, "-"]
PATHS = ["", "GENL", "GENL/LINK", "GENL/STAT/REAS", "GENL/STAT/REAS/70D::REAS", "SETDET/AMT"]
PATHS += ["CONFDET/70E::TPRO", "CONFDET/CONFPRTY", "CONFDET/CONFPRTY/70E::DECL", "OTHRPRTY"]
KEPT = ["99Z:kept", "99Z:two\nlines", "NEWS1"]
REPEATED = {"parties": Party, "reasons": Reason}


def invent(random, record):
    def text():
        return random.choice(AWKWARD if random.random() < 0.04 else USUAL)

    values, share = {}, random.random()
    for field in fields(record):
        if field.name == "unknown":
            paths = random.choices(PATHS, k=random.choice((0, 0, 4)))
            values["unknown"] = tuple(Unknown(path, random.choice(KEPT)) for path in paths)
        elif field.name in REPEATED:
            inner = REPEATED[field.name]
            values[field.name] = tuple(invent(random, inner) for _ in range(random.randrange(3)))
        elif field.default == ():
            values[field.name] = tuple(text() for _ in range(random.randrange(3)))
        elif field.required or random.random() < share:
            values[field.name] = field.default is False or text()
    return record(**values)


def outcome(write, message):
    try:
        return write(message)
    except MessageError as error:
        return str(error)


@pytest.mark.parametrize(("module", "record"), [(mt509, MT509), (mt515, MT515), (mt518, MT518)])
def test_both_writers_agree_on_random_messages(module, record):
    random, codec, written = Random(1), module._CODEC, 0
    for _ in range(600):
        message = invent(random, record)
        lines = outcome(codec._write_lines, message)
        assert lines == outcome(partial(walk_table, codec), message)
        written += isinstance(lines, list)
    assert 200 < written < 600
