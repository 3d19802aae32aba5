"""The tape at an earlier time, against a replay of the files that shares no code with the store."""

import csv
import random
from datetime import UTC, date, datetime, time, timedelta

import pytest

from feedhandler.store.loading import load_file
from feedhandler.store.selection import Selection
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import (
    MONDAY,
    TUESDAY,
    command,
    in_format_1,
    line,
    replay,
    row,
)
from tests.support.seeds import more_seeds

FRIDAY, SATURDAY = date(2026, 2, 27), date(2026, 2, 28)
DAYS = [FRIDAY, *(MONDAY + timedelta(days=n) for n in range(4))]
CUSIPS = ["012345AB1", "999999ZZ9"]
TIMES = ["070000", "101500", "140000", "140001"]
NOON = datetime(2026, 4, 1, 16, tzinfo=UTC)


def with_terms(text, cusip, par):
    return text.replace(b"012345AB1", cusip.encode()).replace(b"10000.00", par.encode())


def seeded_files(chance):
    """Trades are corrected, redated and cancelled. Files unmask, reprice and omit them."""
    live, files = {}, []
    for day in DAYS:
        for file_date in DAYS[: DAYS.index(day)]:
            covered = [SATURDAY, MONDAY] if file_date == MONDAY else [file_date]
            at, rows = chance.choice(TIMES), []
            for trade, (traded, cusip, price) in live.items():
                if traded in covered and chance.random() < 0.85:
                    text = row(
                        trade, price=price + chance.randrange(2), day=day, traded=traded, at=at
                    )
                    rows.append(with_terms(text, cusip, "7000000.00"))
            if rows and chance.random() < 0.7:
                files.append(b"".join(rows))
        lines = []
        for sequence, at in enumerate(sorted(chance.choices(TIMES, k=12)), 1):
            trade = chance.randrange(20)
            action = chance.choice("MMRC") if trade in live else "I"
            traded = chance.choice([each for each in (SATURDAY, *DAYS) if each <= day])
            live[trade] = traded, cusip, price = (
                traded,
                chance.choice(CUSIPS),
                chance.randrange(200),
            )
            if action == "C":
                del live[trade]
            text = line(sequence, trade, action, price=price, day=day, traded=traded, at=at)
            lines.append(with_terms(text, cusip, chance.choice(["MM+", "5000.00"])))
        files.append(replay(*lines))
    return files


def replayed(files, until):
    """Play the files forward in time, as a subscriber who was there would have."""
    events = []
    for content in files:
        records = [text.split(",") for text in content.decode().splitlines()]
        if not content.startswith(b"1="):
            rows = {r[0]: (r[9], r[2], r[12], r[13]) for r in records}
            covered = {r[9] for r in records}
            covered |= {"20260228"} if "20260302" in covered else set()
            events.append((records[0][18] + records[0][19], 0, covered, rows))
            continue
        for record in records[1:-1]:
            tag = dict(each.split("=") for each in record)
            terms = None if tag["6"] == "C" else (tag["14"], tag["7"], tag["17"], tag["18"])
            events.append((tag["23"] + tag["24"], int(tag["2"]), set(), {tag["4"]: terms}))
    tape = {}
    for at, _, covered, trades in sorted(events, key=lambda event: event[:2]):
        if until is None or at <= f"{until:%Y%m%d%H%M%S}":
            tape = {key: terms for key, terms in tape.items() if terms[0] not in covered} | trades
            tape = {key: terms for key, terms in tape.items() if terms}
    return sorted((terms[0], key, *terms[1:]) for key, terms in tape.items())


def tape(store, **chosen):
    return [
        (f"{t.trade_date:%Y%m%d}", t.control_number, t.cusip, str(t.par or "MM+"), str(t.price))
        for t in store.selected(Selection(**chosen))
    ]


@pytest.mark.parametrize("seed", more_seeds(range(12)))
def test_the_past_equals_a_replay_of_the_files(seed, tmp_path, saved):
    chance = random.Random(seed)
    files = seeded_files(chance)
    chance.shuffle(files)
    receipts = [NOON + timedelta(seconds=n) for n in range(len(files))]
    moments = [
        datetime.combine(day, time.fromisoformat(at)) - timedelta(seconds=early)
        for day in DAYS
        for at in TIMES
        for early in (0, 1)
    ]
    with FeedStore(tmp_path / "s.db", clock=iter(receipts).__next__) as store:
        for content in files:
            load_file(store, saved(content))
        for as_of in (None, *moments):
            whole = replayed(files, as_of)
            assert tape(store, as_of=as_of) == whole
            cusip, (start, end) = chance.choice(CUSIPS), sorted(chance.sample(DAYS, 2))
            first, last = f"{start:%Y%m%d}", f"{end:%Y%m%d}"
            assert tape(store, as_of=as_of, cusips=[cusip], start=start, end=end) == [
                each for each in whole if each[2] == cusip and first <= each[0] <= last
            ]
            assert tape(store, as_of=as_of, cusips=CUSIPS, dates=[start, end]) == [
                each for each in whole if each[0] in (first, last)
            ]
        for count, received_by in enumerate([NOON - timedelta(microseconds=1), *receipts]):
            for as_of in (None, chance.choice(moments)):
                expected = replayed(files[:count], as_of)
                assert tape(store, as_of=as_of, received_by=received_by) == expected
    with FeedStore(in_format_1(store.path)) as upgraded:
        for as_of in moments:
            assert tape(upgraded, as_of=as_of) == replayed(files, as_of)


def test_a_replaced_line_was_once_held_but_never_published(tmp_path, saved):
    later = NOON + timedelta(hours=1)
    with FeedStore(tmp_path / "s.db", clock=iter([NOON, later]).__next__) as store:
        for price in (98, 99):
            load_file(store, saved(replay(line(1, 1, price=price))))
        for chosen, price in [
            ({"received_by": later - timedelta(microseconds=1)}, "98.500"),
            ({"received_by": later}, "99.500"),
            ({"as_of": MONDAY}, "99.500"),
        ]:
            assert [each[-1] for each in tape(store, **chosen)] == [price]


def test_sequence_numbers_outrank_a_clock_that_steps_back(store, load):
    load(replay(line(1, 1, at="120000"), line(2, 1, "M", price=99, at="110000")))
    load(row(1, price=98, day=MONDAY, at="113000"))
    assert tape(store, as_of=TUESDAY) == tape(store)
    assert [int(each.price) for each in store.history(f"{1:016}")] == [98, 100, 99]


@pytest.mark.parametrize(
    ("flags", "prices"),
    [
        ("--date 2026-02-27 --date 2026-03-03", [91, 94]),
        ("--from 2026-03-02", [93, 94]),
        ("--from 2026-02-27 --to 2026-03-02", [91, 93]),
        ("--as-of 2026-03-02T13:59:59", [91]),
        ("--as-of 2026-03-02T14:00", [91, 92]),
        ("--as-of 2026-03-02T18:59:59Z", [91]),
        ("--as-of 2026-03-02T13:00:00-06:00", [91, 92]),
        ("--as-of 2026-03-02", [91, 92]),
        ("--as-of 2026-03-01", []),
        ("--as-of 9999-12-31", [91, 93, 94]),
        ("--received-by 2026-04-01T12:00", [91, 92]),
        ("--received-by 2026-04-01T15:59:59Z", []),
    ],
)
def test_export_chooses_dates_and_times(tmp_path, saved, flags, prices):
    with FeedStore(tmp_path / "s.db", clock=iter([NOON, NOON + timedelta(1)]).__next__) as store:
        monday = line(1, 1, price=91, traded=FRIDAY), line(2, 2, price=92, at="140000")
        load_file(store, saved(replay(*monday)))
        correction = line(1, 2, "M", price=93, day=TUESDAY)
        load_file(
            store, saved(replay(correction, line(2, 3, price=94, day=TUESDAY, traded=TUESDAY)))
        )
    result = command("export", store.path, *flags.split())
    assert [int(each["price"][:2]) for each in csv.DictReader(result.stdout.splitlines())] == prices
    assert result.stderr == ("" if prices else f"Warning: no trade in {store.path} matches.\n")


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--as-of 14:00", "write it like 2026-03-02T14:00:00"),
        ("--received-by 3/2/2026", "is not a time"),
        ("--as-of 0001-01-01T00:00+09:00", "is not a time"),
        ("--from 2026-03-03 --to 2026-03-02", "--from is after --to"),
        ("--date 2026-03-02 --to 2026-03-03", "not both"),
    ],
)
def test_export_refuses_a_wrong_choice(store, flags, complaint):
    result = command("export", store.path, *flags.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert complaint in result.stderr


def test_a_flag_that_loses_a_value_says_so(store, load):
    load(replay(line(1, 1)))
    result = command("export", store.path, "--format", "csv", "--format=jsonl")
    assert result.stdout.startswith("{")
    assert result.stderr == "Warning: --format takes one value, so only the last is used.\n"
