"""A command's log, with a reader that keeps up, stops or goes."""

import json
import os
import pty
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest

PROGRAM = """
import sys
from feedhandler.support.console import configure_logging
from feedhandler.support.log_stream import dropped_lines
configure_logging()
for number in range(int(sys.argv[1])):
    print('{"number": %d, "event": "%s"}' % (number, "x" * 100), file=sys.stderr)
print(dropped_lines(), flush=True)
sys.stdin.read()
sys.exit(sys.argv[2] or 0)
"""


@contextmanager
def logging(lines, last_words="", stderr=subprocess.PIPE):
    command = [sys.executable, "-c", PROGRAM, str(lines), last_words]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=stderr, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.process
def test_a_reader_gets_every_line_and_the_last_words_in_order():
    with logging(5000, "It failed.") as process:
        dropped, log = process.communicate(timeout=30)
    *lines, last = log.splitlines()
    assert [json.loads(line)["number"] for line in lines] == list(range(5000))
    assert (dropped, last, process.returncode) == ("0\n", "It failed.", 1)


@pytest.mark.process
def test_a_reader_that_returns_is_told_how_many_lines_it_lost():
    with logging(20_000) as process:
        dropped = int(process.stdout.readline())
        *lines, notice = map(json.loads, process.communicate(timeout=30)[1].splitlines())
    assert notice["lines"] == dropped == 20_000 - len(lines) > 0
    assert process.returncode == 0


def socket_pair():
    return [end.detach() for end in socket.socketpair()]


@pytest.mark.parametrize("pair", [os.pipe, socket_pair, pty.openpty])
@pytest.mark.process
def test_a_reader_that_never_reads_holds_up_neither_the_work_nor_the_exit(pair):
    reading, writing = pair()
    with logging(20_000, "It failed.", writing) as process:
        assert int(process.communicate(timeout=30)[0]) > 0
    assert process.returncode == 1
    os.close(reading)
    os.close(writing)


@pytest.mark.process
def test_a_reader_that_has_gone_does_not_change_the_exit_status():
    with logging(100) as process:
        process.stderr.close()
        process.stdin.close()
        assert process.wait(30) == 0
