"""`verify` finds each kind of damage, and names its place."""

from collections import deque
from contextlib import closing
from datetime import date

import pytest

from gateway.core.inputs import RelayLines, RetakeDay, StartRelay
from gateway.core.policy import Policy
from gateway.core.relay import UNDATED
from gateway.engine.sequencer import Sequencer, Submission
from gateway.store import database
from tests.feedhandler.recovery.model import trade_line
from tests.support.backups import SiteRig, alter
from tests.support.inter_dealer import matched
from tests.support.rig import RECORDS, mt515
from tests.support.sites import MONDAY, copy_site

FIRST, SECOND = 2026030200000001, 2026030200000002


@pytest.fixture(scope="module")
def model(model_site, tmp_path_factory):
    """Monday is positions 1 to 6: Open, three trades, a Modify of the first, and Close."""
    site = copy_site(model_site, tmp_path_factory.mktemp("verified") / "site")
    with SiteRig(site, MONDAY) as rig:
        rig.load(*RECORDS)
        rig.send(xref="A")
        rig.send(xref="B")
        matched(rig)
        rig.modify(xref="A", price="101,")
        rig.move_to("2026-03-03T09:30:00")
        rig.send(xref="C")
        rig.move_to("2026-03-03T22:00:00")
        rig.put(mt515(xref="PENDED"))
        rig.build_files()
    return site


@pytest.fixture
def site(model, tmp_path):
    return copy_site(model, tmp_path / "site")


def findings(run, site):
    result = run("verify", site.folder, status=1)
    assert result.stderr.startswith("Error: ")
    return result.stdout


def test_a_sound_site_passes_while_it_is_written_and_once_it_is_pruned(run, site):
    assert run("verify", site.folder).endswith("is sound.\n")
    with SiteRig(site, "2026-03-04T09:30:00", policy=Policy(keep_days=1)) as rig:
        rig.move_to("2026-04-08T09:30:00")
        assert rig.rows("SELECT min(position) FROM feed_log")[0][0] > 6
        for path in site.files.iterdir():
            path.unlink()
        rig.build_files()
        rig.connection.execute("BEGIN IMMEDIATE")
        rig.connection.execute("DELETE FROM feed_log")
        run("verify", site.folder)


def line(position, value):
    return f"UPDATE feed_log SET line = CAST({value} AS BLOB) WHERE position = {position}"


def counter(name, value):
    return f"REPLACE INTO counters VALUES ('{name}', {value})"


DAMAGE = {
    "2026-03-02, message 2: it is missing": "DELETE FROM feed_log WHERE position = 3",
    "2026-03-02, message 0: it is missing": "DELETE FROM feed_log WHERE position = 1",
    "2026-03-03, message 1: it is missing, with the next 1": "DELETE FROM feed_log WHERE position > 7",  # noqa: E501
    "message 2: it has the sequence number 7": line(3, "replace(line, ',2=2,', ',2=7,')"),
    "message 2: it cannot be decoded": line(3, "'nonsense'"),
    "message 2: it lacks its line ending": line(3, "substr(line, 1, length(line) - 2)"),
    "message 5: it is Open, where Close": line(6, "replace(line, '1=C', '1=O')"),
    "2026-03-02: it has no Close": "UPDATE days SET close_position = NULL WHERE open_position = 1",
    "2026-03-03: it runs past": "UPDATE days SET close_position = 99 WHERE open_position = 7",
    "position 7: it is in no day": "DELETE FROM days WHERE open_position = 7",
    f"trade {SECOND}: its last line is 2026-03-02, message 2, but another": line(
        3, "replace(line, '78764HAD6', '93974DUH9')"
    ),
    f"trade {FIRST}: its last line is 2026-03-02, message 4, but another": (
        "UPDATE published SET line = (SELECT line FROM feed_log WHERE position = 2)"
        f" WHERE control_number = {FIRST}"
    ),
    "it is not recorded as published": f"DELETE FROM published WHERE control_number = {FIRST}",
    f"trade {SECOND}: it is recorded as published, but is not": line(3, "''"),
    f"trade {FIRST}: it was published, but is missing": "DELETE FROM trades",
    f"side {FIRST}: its record cannot be read": "UPDATE sides SET body = '{}'",
    f"trade {FIRST}: its record cannot be read": "UPDATE trades SET body = CAST(x'ff' AS TEXT)",
    "account 1511: its record is that of 1563": (
        "UPDATE accounts SET body = (SELECT body FROM accounts WHERE name = '1563')"
    ),
    "security 78764HAD6: its record cannot": "UPDATE reference SET body = '['",
    "file T1 2026-03-02: its record cannot": "UPDATE files SET body = ''",
    "journal entry 1: its side": f"DELETE FROM sides WHERE id = {FIRST}",
    "journal entry 1: 'lost' is no outcome": "UPDATE journal SET outcome = 'lost' WHERE id = 1",
    "counter journal: it is 7": "DELETE FROM journal WHERE id = 2",
    "counter pended: it is 0": counter("pended", 0),
    f"counter control_number: it is {FIRST}": counter("control_number", FIRST),
    "counter tid: it is 1": counter("tid", 1),
    "counter feed_position: it is 8": counter("feed_position", 8),
    "its counters cannot be read": counter("journal", "'text'"),
    "reply queue 1563: its depth is": "DELETE FROM waiting WHERE position = 1",
    "reply queue 1563, position 1: its reply is missing": "DELETE FROM replies WHERE id = 1",
    "missing from index sides_by_xref": (
        "PRAGMA writable_schema = ON; UPDATE sqlite_master SET sql ="
        " 'CREATE INDEX sides_by_xref ON sides (xref_scope, cusip)' WHERE name = 'sides_by_xref'"
    ),
}


@pytest.mark.parametrize("finding", DAMAGE)
def test_damage_to_rows(run, site, finding):
    alter(site, DAMAGE[finding])
    assert finding in findings(run, site)


def test_damage_to_pages_and_a_store_that_is_cut_short(run, fails, site):
    whole = site.store_file.read_bytes()
    page = whole.index(b"1=O,2=0") // 4096 * 4096
    site.store_file.write_bytes(whole[:page] + b"\xff" * 4096 + whole[page + 4096 :])
    assert "store: its feed log cannot be read" in findings(run, site)
    site.store_file.write_bytes(whole[: len(whole) // 2])
    assert "is damaged" in fails("verify", site.folder)


@pytest.mark.parametrize("pattern", ["replay.2026-03-02*", "T1-*"])
def test_damage_to_files(run, site, pattern):
    (path,) = site.files.glob(pattern)
    first, second, *rest = path.read_bytes().splitlines(keepends=True)
    for lines, finding in (
        ([first, second.replace(b"2026", b"2027"), *rest], "line 2 differs from the feed log"),
        ([first], "line 2 is missing"),
        ([first, second, *rest, b"\n"], f"it should end after line {len(rest) + 2}"),
    ):
        path.write_bytes(b"".join(lines))
        assert findings(run, site) == f"{path}: {finding}\n"
    path.rename(site.files / "replay.2026-03-09.log")
    assert findings(run, site).endswith("2026-03-09.log: the store has produced no such file\n")


def test_a_relay_is_held_to_its_numbers_alone_and_is_restored_as_it_is(run, new_site, tmp_path):
    monday, tuesday, opening = date(2026, 3, 2), date(2026, 3, 3), b"1=O,2=0,3=060000\r\n"
    trade = trade_line(1).rstrip() + b"\r\n"
    inputs = (
        StartRelay(),
        RelayLines(monday, 0, [opening, trade]),
        RetakeDay(monday, opening),
        RelayLines(monday, 1, [trade, b"1=T,2=2,\r\n"]),  # which never closes
        RelayLines(tuesday, 0, [opening, b"1=C,2=1,3=210000\r\n"], closes=True),
        RelayLines(UNDATED, 0, [opening]),
    )
    with closing(database.open_store(new_site.store_file)) as store:
        result = Sequencer(store, Policy()).run(deque(Submission(one, 0) for one in inputs), None)
    assert [one.error for one in result.submissions] == [None] * 6
    run("verify", new_site.folder)

    run("backup", new_site.folder, tmp_path / "backup")
    alter(new_site, line(5, "'1=T,2=3,' || char(13, 10)"))
    assert findings(run, new_site) == "2026-03-02, message 2: it has the sequence number 3\n"
    new_site.upstream_files.mkdir()
    (new_site.upstream_files / "replay.2026-03-02.log").touch()
    assert "resume" not in run("restore", new_site.folder, tmp_path / "backup")
    assert list(new_site.upstream_files.iterdir()) == []
    run("verify", new_site.folder)
