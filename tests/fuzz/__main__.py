"""Runs one harness under atheris: `python -m tests.fuzz HARNESS [libFuzzer's flags]`.

A harness is a module with `seeds()` and `check(data)`, which raises if the product is wrong.
"""

import sys
from importlib import import_module
from pathlib import Path
from random import Random

from tests.fuzz import HARNESSES

_FLAGS = ["-max_total_time=240", "-max_len=8192", "-timeout=10", "-print_final_stats=1"]


def main(name="", *flags):
    if name not in HARNESSES:
        sys.exit(f"Name a harness: {', '.join(HARNESSES)}.")
    try:
        import atheris
    except ImportError:
        sys.exit("Fuzzing needs atheris: .venv/bin/pip install atheris")
    with atheris.instrument_imports(include=["protocol", "gateway.core"]):
        harness = import_module(f"tests.fuzz.{name}")

    folder = Path("build/fuzz", name)
    folder.mkdir(parents=True, exist_ok=True)
    seeds = harness.seeds()
    for number, seed in enumerate(seeds):
        (folder / f"seed-{number}").write_bytes(seed)
    atheris.Setup(
        [sys.argv[0], str(folder), f"-artifact_prefix={folder}-", *_FLAGS, *flags],
        harness.check,
        custom_mutator=_mutator(atheris, seeds, harness.SEPARATOR),
    )
    atheris.Fuzz()


def _mutator(atheris, seeds, separator):
    """Coverage cannot see inside a regular expression, so most changes keep the fields whole."""
    known = sorted({field for seed in seeds for field in seed.split(separator)})

    def mutate(data, max_size, seed):
        random, fields = Random(seed), data.split(separator)
        at, other = random.randrange(len(fields)), random.randrange(len(fields))
        field = fields[at]
        column = random.randint(0, len(field))
        match random.randrange(9):
            case 0:
                del fields[at : at + random.randint(1, 3)]
            case 1:
                fields[at:at] = fields[other : other + random.randint(1, 6)]
            case 2:
                fields[at : at + random.randrange(2)] = [random.choice(known)]
            case 3:
                fields[at] = field[:column] + atheris.Mutate(field[column:], len(field) + 40)
            case 4 | 5 | 6:  # in place, since CTCI's columns are fixed
                run = bytes([random.choice(b"00199 ,-/:ABCNRSY")]) * random.choice((1, 1, 2, 4, 8))
                run = run[: max(len(field) - column, 1)]
                fields[at] = field[:column] + run + field[column + len(run) :]
            case _:
                return atheris.Mutate(data, max_size)
        return separator.join(fields)[:max_size]

    return mutate


if __name__ == "__main__":
    main(*sys.argv[1:])
