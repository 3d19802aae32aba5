"""Plays each send/expect script in this folder to a new gateway, over its real sockets.

The clock stands at 09:30 on Monday 2026-03-02. A script has these steps:

    send WHO      the lines below it, indented by four blanks, go out
    expect WHO    the lines below it are the whole of the next message to come
    clock TIME    the site's clock moves

WHO is `feed`, or the account whose queues are meant. Lines end with CRLF on the wire. A `|` at the
end of a line is not part of it: it only shows trailing blanks. At the end of a script, no reply may
be left over.
"""

from pathlib import Path

import pytest

from tests.support.clients import FeedClient, queue_client
from tests.support.sites import wait_for

SCRIPTS = sorted(Path(__file__).parent.glob("*.script"))


def read_steps(script):
    steps = []
    for number, line in enumerate(script.read_text().splitlines(), 1):
        if line.startswith("    "):
            steps[-1][-1].append(line[4:].removesuffix("|"))
        elif line and not line.startswith("#"):
            steps.append((f"{script.name}:{number}", *line.split(), []))
    return steps


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_script(serve, script):
    gateway, steps = serve(), read_steps(script)
    feed = FeedClient(gateway)
    accounts = {who for _, verb, who, _ in steps if verb != "clock" and who != "feed"}
    queues = {account: queue_client(gateway, account, subscribe=1) for account in accounts}
    for where, verb, who, lines in steps:
        match verb, who:
            case "clock", _:
                gateway.move_clock(who)
            case "send", "feed":
                feed.send(*lines)
            case "expect", "feed":
                assert feed.lines(len(lines)) == lines, where
            case "send", _:
                queues[who].put("\r\n".join(lines).encode())
            case "expect", _:
                assert queues[who].take()[0].decode().split("\r\n") == lines, where
            case _:
                pytest.fail(f"{where}: there is no step {verb!r}")
    wait_for(
        lambda: (
            not any(
                gateway.metric("rtrs_replies_waiting", account=a) for a in ("1563", "1511", "SB01")
            )
        ),
        "every reply to be taken",
    )
