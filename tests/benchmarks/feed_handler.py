"""The feed handler: decoding against simplefix, and `rebuild` against a loop that only splits."""

import random
import statistics
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path

import psutil
import simplefix

from feedhandler.store.reader import StoreReader
from protocol.business_days import BusinessCalendar
from protocol.feed import decode
from tests.benchmarks.rig import Figure, ratio_figure

ROUNDS = 5
DECODED_A_ROUND = 20_000
MESSAGES_A_DAY = 50_000
SMALL, LARGE = 100_000, 1_000_000
SECURITIES = 20_000
COMMAND = Path(sys.executable).with_name("rtrs-feed")


def trade_lines(day, count, chance):
    """A day with seldom-repeated prices. One message in ten modifies or cancels an earlier one."""
    today, settles = f"{day:%Y%m%d}", f"{day + timedelta(days=1):%Y%m%d}"
    for sequence in range(1, count + 1):
        action = chance.choices("IMC", (90, 8, 2))[0]
        trade = sequence if action == "I" else chance.randint(1, sequence)
        bond = chance.randrange(SECURITIES)
        second = 8 * 3600 + sequence * 9 * 3600 // count
        at = f"{second // 3600:02}{second // 60 % 60:02}{second % 60:02}"
        yield (
            f"1=T,2={sequence},4={today}{trade:08},5={chance.choice('DPS')},6={action},"
            f"7={bond:06}AB1,8=EXAMPLE CNTY {bond} WTR & SWR REV REF-SER A,"
            f"9={2010 + bond % 15}{1 + bond % 12:02}01,10={2 + bond % 25 / 8:.3f},"
            f"11={2027 + bond % 29}{1 + bond % 12:02}01,14={today},15={at},16={settles},"
            f"17={5000 * chance.randint(1, 200)}.00,18={chance.gauss(101, 5):.3f},"
            f"19={chance.uniform(2, 5):.3f},23={today},24={at},25=1.10"
        ).encode()


def write_days(folder, messages):
    chance, calendar, files = random.Random(1), BusinessCalendar(), []
    for index in range(messages // MESSAGES_A_DAY):
        day = calendar.add(date(2026, 3, 2), index)
        close = f"1=C,2={MESSAGES_A_DAY + 1},3=210000\r\n".encode()
        files.append(folder / f"replay.{day}.log")
        lines = [b"1=O,2=0,3=060000", *trade_lines(day, MESSAGES_A_DAY, chance), close]
        files[-1].write_bytes(b"\r\n".join(lines))
    return files


def seconds(work, *arguments):
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def as_fix(line):
    """A FIX message with as many fields in all, and the same values but for its own framing."""
    message = simplefix.FixMessage()
    message.append_pair(8, "FIX.4.4")
    message.append_pair(35, "AE")
    for tag, field in enumerate(line.split(b",")[4:], 5000):
        message.append_pair(tag, field.partition(b"=")[2])
    return message.encode()


def decode_ours(lines):
    for line in lines:
        decode(line)


def decode_fix(messages):
    parser = simplefix.FixParser()
    for message in messages:
        parser.append_buffer(message)
        parser.get_message()


def decoding(folder):
    chance, rounds = random.Random(1), []
    for _ in range(ROUNDS):
        lines = list(trade_lines(date(2026, 3, 2), DECODED_A_ROUND, chance))
        messages = [as_fix(line) for line in lines]
        assert messages[0].count(b"\x01") == lines[0].count(b",") + 1
        rounds.append((seconds(decode_ours, lines), seconds(decode_fix, messages)))
    ours, theirs = (DECODED_A_ROUND / statistics.median(each) for each in zip(*rounds, strict=True))
    yield ratio_figure("Decoding to typed trades, against simplefix", ours, theirs, "a second", 8)


def split_only(files):
    for path in files:
        with path.open() as file:
            for line in file:
                dict(field.split("=", 1) for field in line.rstrip().split(","))


def run_rebuild(store, files):
    """Return the whole command's seconds, start-up included, and its peak memory in MB."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([COMMAND, "rebuild", store, *files], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    elapsed = time.perf_counter() - start
    assert process.returncode == 0
    with StoreReader(store) as loaded:
        assert loaded.last_cursor() == len(files) * MESSAGES_A_DAY
    return elapsed, peak / 1e6


def rebuild(folder):
    files = write_days(folder, LARGE)
    few, rounds = files[: SMALL // MESSAGES_A_DAY], []
    for _ in range(ROUNDS):
        small, bare = run_rebuild(folder / "small.db", few), seconds(split_only, files)
        rounds.append((bare, *small, *run_rebuild(folder / "large.db", files)))
        for store in folder.glob("*.db*"):
            store.unlink()
    bare, small, small_mb, large, large_mb = zip(*rounds, strict=True)
    bare, small, large = map(statistics.median, (bare, small, large))
    small_mb, large_mb = max(small_mb), max(large_mb)
    yield ratio_figure(
        "rebuild, against a bare split", LARGE / large, LARGE / bare, "a second", 0.15
    )
    for count, megabytes in ((SMALL, small_mb), (LARGE, large_mb)):
        name = f"rebuild's memory for {count:,} messages"
        yield Figure(name, f"{megabytes:.0f} MB", "", "", "< 200 MB", megabytes < 200)
    growth = large / small
    name = "rebuild's time for ten times the messages"
    yield Figure(name, f"{large:.1f} s", f"{small:.1f} s", f"{growth:.1f}x", "<= 12x", growth <= 12)
