"""What a start makes of a killed store whose logs are whole, torn or damaged."""

import os
import shutil
import sqlite3
from collections import deque
from contextlib import closing

import pytest

from feedhandler.support import disk
from feedhandler.support.wal import beside
from gateway.base.errors import GatewayError
from gateway.core.effects import LinePublished
from gateway.core.state import Counter
from gateway.engine.sequencer import NotStored, Sequencer, Submission
from gateway.store import database
from gateway.store.batch_log import HEAD, LOG, BatchLog, Record, Tail, read_head
from tests.support.rig import contents, mt515

BLOCK = 4096


class Logged:
    """The rig's store, opened as `serve` opens it, on a steady clock that stands still."""

    def __init__(self, rig):
        rig.close()
        self.rig, self.path, self.lines = rig, rig.path, list(rig.lines)
        self.store = database.open_store(rig.path)
        self.sequencer = Sequencer(self.store, rig.policy, lambda: rig.seconds)

    def submit(self, count=1):
        reports = (mt515(xref=f"X{len(self.lines) + n}") for n in range(count))
        inbox = deque(Submission(self.rig.report(one), self.rig.now) for one in reports)
        result = self.sequencer.run(inbox, self.rig.now)
        if result.batch:
            self.lines += [one.line for one in result.batch.effects if type(one) is LinePublished]
        return result

    def killed(self, folder):
        folder.mkdir()
        for path in self.path.parent.glob(f"{self.path.name}*"):
            shutil.copy(path, folder)
        return folder / self.path.name


@pytest.fixture
def site(rig):
    """Ten trades are in SQLite's log as well as ours, and ten more in ours alone."""
    site = Logged(rig)
    for number in range(10):
        site.submit(2)
        if number < 5:
            site.sequencer.commit()
    with closing(site.store):
        yield site


def lines_of(path, opener=database.open_for_reading):
    with closing(opener(path)) as connection:
        return [line for (line,) in connection.execute("SELECT line FROM feed_log ORDER BY rowid")]


def overwrite(path, offset, data=bytes(BLOCK)):
    with path.open("r+b") as file:
        data = data[: file.seek(0, os.SEEK_END) - offset]
        file.seek(offset)
        file.write(data)


def test_a_start_applies_what_sqlite_had_not_committed(site, tmp_path):
    killed = site.killed(tmp_path / "killed")
    assert len(lines_of(killed, database.open_as_committed)) == 11
    assert lines_of(killed) == site.lines and len(site.lines) == 21
    site.sequencer.commit()
    assert contents(killed)["sides"] == contents(site.path)["sides"]


def test_batches_are_committed_together_after_50_ms(site):
    site.rig.seconds += 0.049
    site.submit()
    assert len(lines_of(site.path, database.open_as_committed)) == 11
    site.rig.seconds += 0.002
    site.submit(0)
    assert lines_of(site.path, database.open_as_committed) == site.lines


def test_a_sequencer_that_is_behind_commits_less_often_but_still_commits(site):
    def committed_after(seconds):
        site.rig.seconds += seconds
        assert site.submit(501).more_is_due
        return read_head(site.path).committed

    first = committed_after(0)
    assert committed_after(0.49) == first < committed_after(0.02)


def test_a_checkpoint_runs_beside_the_batches_and_then_both_logs_start_again(site):
    def starts():
        return [beside(site.path, one).read_bytes()[:32] for one in (LOG, "-wal")]

    before = starts()
    while site.store.checkpointer.has_ended is None:
        site.submit()
        site.sequencer.commit()
    assert starts() == before
    while site.store.checkpointer.has_ended is not None:
        site.submit()
    assert all(new != old for new, old in zip(starts(), before, strict=True))
    site.sequencer.commit()
    assert lines_of(site.path) == site.lines


def test_after_a_clean_stop_the_stores_own_file_is_whole(site, tmp_path):
    site.store.close()
    assert lines_of(shutil.copy(site.path, tmp_path / "alone.db")) == site.lines
    assert [beside(site.path, one).stat().st_size for one in (LOG, HEAD)] == [0, 0]


def test_a_damaged_block_of_sqlites_log_is_mended(site, tmp_path):
    size = beside(site.path, "-wal").stat().st_size
    for offset in (0, size // 3, size // 2, size - 100):
        killed = site.killed(tmp_path / str(offset))
        overwrite(beside(killed, "-wal"), offset // BLOCK * BLOCK)
        assert lines_of(killed) == site.lines


@pytest.mark.parametrize("lost", ["-wal", "-shm", HEAD])
def test_the_loss_of_a_whole_file_is_mended(site, tmp_path, lost):
    killed = site.killed(tmp_path / "killed")
    beside(killed, lost).unlink()
    assert lines_of(killed) == site.lines


def test_a_damaged_block_of_our_log_is_refused_unless_sqlite_has_its_batches(site, tmp_path):
    outcomes = []
    for offset in range(0, beside(site.path, LOG).stat().st_size, BLOCK):
        killed = site.killed(tmp_path / str(offset))
        overwrite(beside(killed, LOG), offset)
        try:
            outcomes.append(lines_of(killed) == site.lines)
        except GatewayError as error:
            outcomes.append(f"{killed}-batches is damaged" in str(error) and "refused")
    middle = outcomes.index("refused")
    assert outcomes == [True] * middle + ["refused"] * (len(outcomes) - middle)
    assert 0.4 < middle / len(outcomes) <= 0.5


def test_a_gap_is_refused_even_if_the_head_is_lost_too(site, tmp_path):
    killed = site.killed(tmp_path / "killed")
    overwrite(beside(killed, LOG), beside(killed, LOG).stat().st_size * 6 // 10, b"?")
    beside(killed, HEAD).unlink()
    for _ in range(2):  # a refusal destroys no evidence
        with pytest.raises(GatewayError, match=r"batches is damaged.*resume"):
            database.open_store(killed)


def test_a_torn_last_record_is_dropped_if_it_was_never_acknowledged(site, tmp_path):
    head, lines = beside(site.path, HEAD).read_bytes(), list(site.lines)
    site.submit()
    for name in ("torn", "cut"):
        log = beside(site.killed(tmp_path / name), LOG)
        os.truncate(log, log.stat().st_size - 1)
    torn = tmp_path / "torn" / site.path.name
    beside(torn, HEAD).write_bytes(head)
    assert lines_of(torn) == lines
    with pytest.raises(GatewayError, match="batches is damaged"):
        lines_of(tmp_path / "cut" / site.path.name)


def test_a_store_that_goes_on_without_its_lost_batches_is_marked_as_cut_off(site, tmp_path):
    killed = site.killed(tmp_path / "killed")
    beside(killed, LOG).unlink()
    database.open_store(killed, cut_at=7).close()
    with closing(database.open_store(killed)) as store:
        assert (store.counter(Counter.CUT_AT), store.counter(Counter.FEED_POSITION)) == (7, 11)


def test_a_cluster_sites_lost_batches_are_left_to_its_stream_but_named_to_a_reader(site, tmp_path):
    site.sequencer.journal = lambda record: record.number
    site.submit()
    site.sequencer.commit()
    site.submit()
    killed = site.killed(tmp_path / "killed")
    beside(killed, LOG).unlink()
    with pytest.raises(GatewayError, match=r"batches is damaged.*cluster"):
        lines_of(killed)
    database.open_store(killed).close()
    assert lines_of(killed) == site.lines[:-1]


def test_a_log_that_was_partly_copied_and_then_damaged_is_refused(site, tmp_path):
    with closing(database.open_as_committed(site.path)) as reader:
        reader.execute("BEGIN").execute("SELECT count(*) FROM sides").fetchall()
        site.sequencer.commit()
        site.store.write_back()  # as far as the reader allows
        killed = site.killed(tmp_path / "killed")
    assert lines_of(site.killed(tmp_path / "sound")) == site.lines
    overwrite(beside(killed, "-wal"), beside(killed, "-wal").stat().st_size // 3)
    before = killed.read_bytes()
    with pytest.raises(GatewayError, match=r"-wal or .* is damaged.*backup"):
        database.open_store(killed)
    assert killed.read_bytes() == before


def test_the_log_is_written_over_and_its_old_records_count_for_nothing(site, tmp_path):
    sizes = set()
    for _ in range(8):
        site.sequencer.commit()
        site.store.write_back()
        site.submit()
        sizes.add(beside(site.path, LOG).stat().st_size)
    assert len(sizes) == 1
    assert lines_of(site.killed(tmp_path / "killed")) == site.lines


def test_a_refused_record_never_stands_in_for_the_one_that_took_its_number(rig, monkeypatch):
    def fail(*_):
        raise OSError

    with closing(BatchLog(rig.path, 0)) as log:
        log.append([Record(1, 0, bytes(100))])
        head = beside(rig.path, HEAD).read_bytes()
        with monkeypatch.context() as patch, pytest.raises(OSError):
            patch.setattr(disk, "sync_data", fail)
            patch.setattr(os, "ftruncate", fail)
            log.append([Record(2, 0, b"refused")])
        log.restart()
        log.append([taken := Record(2, 0, b"taken")])
        beside(rig.path, HEAD).write_bytes(head)  # as a power cut may leave it
        assert list(Tail.read(rig.path).after(1)) == [taken]


def test_a_report_that_fails_takes_no_earlier_batch_with_it(site, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("gateway.core.rtrs.customer.answer", lambda *_, **__: 1 / 0)
        site.submit()
    site.store.rollback()
    site.submit(3)
    site.sequencer.commit()
    assert lines_of(site.path) == site.lines and len(site.lines) == 24


def test_nothing_is_stored_while_a_commit_fails_and_nothing_is_lost(site):
    def refuse_commits(action, name, *_):
        return sqlite3.SQLITE_DENY if name == "COMMIT" else sqlite3.SQLITE_OK

    site.store._connection.set_authorizer(refuse_commits)
    site.rig.seconds += 1
    for _ in range(2):
        result = site.submit()
        assert result.storage_failed and isinstance(result.submissions[0].error, NotStored)
    site.store._connection.set_authorizer(None)
    assert site.submit().batch.number == read_head(site.path).committed + 1
    site.sequencer.commit()
    assert lines_of(site.path) == site.lines and len(site.lines) == 22


def test_a_torn_commit_is_not_taken_for_one_whose_checksums_a_power_cut_lost(rig, tmp_path):
    rig.close()
    (cut := tmp_path / "cut").mkdir()
    with closing(database.open_for_writing(rig.path)) as connection:
        connection.execute("INSERT INTO counters VALUES ('first', 1)")
        shutil.copy(beside(rig.path, "-checksums"), cut)  # its later records are not synced
        connection.execute("INSERT INTO feed_log VALUES (99, x'00')")
        connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        connection.execute("INSERT INTO counters VALUES ('torn', 1)")
        for path in (rig.path, beside(rig.path, "-wal")):
            shutil.copy(path, cut)
    overwrite(beside(cut / rig.path.name, "-wal"), 1000, b"torn")
    database.open_store(cut / rig.path.name).close()
    assert lines_of(cut / rig.path.name) == [*rig.lines, b"\0"]
