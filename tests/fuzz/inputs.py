"""What the harnesses share: the scripts' messages, and ways to cut and to try an input."""

from pathlib import Path
from random import Random
from zlib import crc32

from tests.scripts.test_scripts import read_steps

_SCRIPTS = Path(__file__).parents[1] / "scripts"


def conversations(pattern, verbs=("send", "expect")):
    """Return each flow of the specifications, as its messages on the queues."""
    return [
        [
            "\r\n".join(lines).encode()
            for _, verb, who, lines in read_steps(script)
            if verb in verbs and who != "feed"
        ]
        for script in sorted(_SCRIPTS.glob(pattern))
    ]


def fragments(data):
    """Cut `data` at places that depend on it alone, so that a failure repeats."""
    random = Random(crc32(data))
    start = 0
    while start < len(data):
        end = start + random.choice((1, 1, 2, 3, 7, 50, 400))
        yield data[start:end]
        start = end


def attempt(allowed, function, *arguments):
    """Return the result, or None after the one error that `function` may raise."""
    try:
        return function(*arguments)
    except allowed:
        return None
