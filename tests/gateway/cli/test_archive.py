import gzip
import json
import shutil
from contextlib import closing, contextmanager
from datetime import date
from itertools import count
from pathlib import Path

import pytest

from feedhandler.support.locks import Lock
from gateway.base.errors import GatewayError
from gateway.cli import archive as command
from gateway.core import inputs
from gateway.core.records import Form
from gateway.core.reference import Account, Role
from gateway.core.state import Counter
from gateway.ops import archive_writing
from gateway.ops.archive import archive
from gateway.reporting.reports import Report
from gateway.site.folder import Site
from gateway.store import audit, database, journal
from gateway.store.packed_sides import decode_side
from gateway.store.queries import compliance, corrections, trace_trades, trails
from gateway.store.queries.sides import SideSearch
from gateway.web.portal.dealers.history import read_record
from gateway.web.portal.dealers.reported import Reported
from tests.support.inter_dealer import buy, matched, sell
from tests.support.rig import PAR_BOND, Rig, codes, contents, mt515
from tests.support.tampering import editing
from tests.support.trace import Firms, cancel, no_was

FIRST = mt515(xref="C1", seme="FIRST")
EVERY_BYTE = bytes(range(256))
ALL = ("--before", "2026-04-01")
TRACE_NUMBER = 1000000001


def consume_all(rig):
    for account in {queued.reply.account for queued in rig.queued}:
        rig.consume(account)


def play(rig):
    """Thirteen entries on two days, and then two weeks with none."""
    rig.put(FIRST)
    rig.put(FIRST)
    rig.put(EVERY_BYTE)
    rig.send(xref="FAULTY", capacity=None)
    firms = Firms(rig, ["XYZA", "ABCD"])
    firms.send(cancel(firms.answer(no_was(firms.enter(), side="B")).control_number))
    rig.move_to("2026-03-02T10:30")
    matched(rig)
    sell(rig, xref="PURGED", par="7000,")
    rig.move_to("2026-03-03T10:00")
    rig.modify(xref="C2", prev="C1", par="20000,")
    rig.modify(xref="FAULTY")
    rig.cancel(xref="NOSUCH")
    rig.move_to("2026-03-17T10:00")


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(archive_writing, "_BLOCK_ENTRIES", 4)
    monkeypatch.setattr(archive_writing, "_BLOCK_ADVICES", 3)
    monkeypatch.setattr(audit, "_PAGE_ENTRIES", 3)
    site = Site(tmp_path / "site")
    site.data.mkdir(parents=True)
    site.settings_file.touch()
    return site


@pytest.fixture
def to(tmp_path):
    return tmp_path / "archive"


@pytest.fixture
def rig(site):
    with closing(Rig(site.store_file)) as rig:
        play(rig)
        yield rig


@pytest.fixture
def played(site):
    with closing(Rig(site.store_file)) as rig:
        play(rig)
        consume_all(rig)
    return site


def archive_with(rig, to, before=date(2026, 4, 1)):
    with closing(database.open_for_reading(rig.path)) as store:
        return archive(store, rig.run, before, to)


def as_read(site):
    """Return what each reader of the journal and the replies makes of them."""
    journal._cached_block.cache_clear()
    regulator, dealer, firm = (
        Account(name, role, "", 0)
        for name, role in (("R", Role.REGULATOR), ("1563", Role.PARTICIPANT), ("XYZA", Role.FIRM))
    )
    month = compliance.ComplianceSearch(regulator, date(2026, 3, 1), date(2026, 3, 31))
    with closing(database.open_for_reading(site.store_file)) as store:
        sides = [side_id for (side_id,) in store.execute("SELECT id FROM sides")]
        whole = list(audit.read_trail(store, audit.Search()))
        searches = [
            *(audit.Search(control_number=one) for one in (*sides, TRACE_NUMBER)),
            *(audit.Search(since=one.journal.received_at) for one in whole),
            *(audit.Search(before=one.journal.received_at + 1) for one in whole),
            audit.Search(xref="C2"),
            audit.Search(cusip=PAR_BOND.cusip, account="1511"),
        ]
        past = Reported(store, dealer).past(Report(FIRST).message, "C1")
        return (
            whole,
            [list(audit.read_trail(store, search)) for search in searches],
            trails.trail(store, SideSearch()),
            trails.amendments(store, trails.AmendmentSearch(first=date(2026, 3, 3))),
            [read_record(store, dealer, side_id) for side_id in sides],
            corrections.correction_times(store, month),
            trace_trades.trade_history(store, firm, TRACE_NUMBER).ending,
            past,
        )


def lines_in(folder):
    texts = (gzip.decompress(path.read_bytes()) for path in sorted(folder.glob("*.gz")))
    return [json.loads(line) for text in texts for line in text.splitlines()]


def test_every_reader_gives_what_it_gave_before(run, played, to):
    before = as_read(played)
    assert len(before[0]) == 13 and len(before[3].rows) == 2 and before[6]

    assert "Wrote 1 file " in run("archive", played.folder, "--before", "2026-03-03", "--to", to)
    assert [row[0] for row in contents(played.store_file)["journal"]] == [11, 12, 13]
    assert as_read(played) == before

    assert "with their replies: 3." in run("archive", played.folder, *ALL, "--to", to)
    assert contents(played.store_file)["journal"] == []
    assert as_read(played) == before
    said = run("archive", played.folder, *ALL, "--to", to)
    assert "Wrote 0 files" in said
    assert f"Left {len(contents(played.store_file)['replies'])} advices" in said
    assert "is sound" in run("verify", played.folder)


def test_the_files_are_plain_gzip_with_every_row_that_left(run, played, to):
    before = contents(played.store_file)
    run("archive", played.folder, *ALL, "--to", to)

    lines = lines_in(to)
    entries = [line for line in lines if line["type"] == "entry"]
    advices = [line for line in lines if line["type"] == "reply"]
    replies = advices + [reply for entry in entries for reply in entry["replies"]]
    assert [one["message"].encode("latin-1") for one in entries] == [
        row[-1] for row in before["journal"]
    ]
    gone = set(before["replies"]) - set(contents(played.store_file)["replies"])
    assert advices and sorted(
        (one["id"], one["account"], one["message"].encode("latin-1")) for one in replies
    ) == sorted((row[0], row[1], row[-1]) for row in gone)
    assert {path.stat().st_mode & 0o777 for path in to.glob("*.gz")} == {0o600}


def test_an_archived_trade_can_be_corrected_without_the_files(rig, site, to):
    consume_all(rig)
    archive_with(rig, to)
    assert rig.rows("SELECT DISTINCT typeof(body) FROM sides") == [("blob",)]
    shutil.rmtree(to)
    rig.restart("2026-03-18T10:00")
    rig.tape()

    assert not [code for code in codes(rig.modify(xref="C2", par="30000,")) if code[0] == "X"]
    rig.cancel(xref="C2")
    assert [(line[4], line[6]) for line in rig.tape()] == [
        ("2026030200000001", "M"),
        ("2026030200000001", "C"),
    ]


def test_a_packed_record_of_this_release_stays_readable():
    packed = (
        "38acc14e5558add1c10d80200c40d189484a0b2d7243383880fbcfa2d14a40345ee4d6a429c9fb971f321020"
        "9ccf7e69deb79f6cd39c4be76b3d536bac73ef2c828e6dd0d330b2671ce0f550c5d79fdb00baf2570409c26e"
        "4985fb1ac806c800ae3045f411def2e81ed54c076513caeed3d86a03459479e6"
    )
    side = decode_side(bytes.fromhex(packed))
    assert (side.id, side.terms.xref, side.terms.par) == (2026030200000001, "C2", 20000)


def test_replies_that_wait_stay_until_they_are_consumed(run, site, to):
    with closing(Rig(site.store_file)) as rig:
        rig.run(inputs.AddAccount(Account("WXYZ", Role.DEALER, "unused", 0)))
        rig.run(inputs.Report("WXYZ", mt515("1511", seme="WEB"), True, form=Form("WEB")))
        sell(rig)
        buy(rig)
        rig.move_to("2026-03-17T10:00")
    before = contents(site.store_file)

    said = run("archive", site.folder, *ALL, "--to", to)
    assert "2 entries whose replies still wait" in said and "advices that still wait" in said
    assert "1 reports from the portal" in said
    assert contents(site.store_file)["replies"] == before["replies"]
    assert len(run("audit", site.folder).splitlines()) == 1 + 3

    rig.restart("2026-03-17T11:00")
    consume_all(rig)
    rig.close()
    assert "still wait" not in run("archive", site.folder, *ALL, "--to", to)
    assert [row[0] for row in contents(site.store_file)["journal"]] == [1]
    run("verify", site.folder)


def test_a_resend_is_recognised_for_its_seven_days(rig, to):
    late = mt515(xref="LATE", traded="20260317095900", settles="20260318")
    first = rig.put(late)
    rig.move_to("2026-03-24T09:59")
    consume_all(rig)
    rig.tape()

    (note,) = archive_with(rig, to).notes
    assert "Left 1 of" in note and "2026-03-17 10:00:00" in note and "seven days" in note
    assert (rig.put(late), rig.tape()) == (first, [])


def test_what_open_and_close_have_yet_to_read_stays(rig, to):
    rig.send(password="wrong")  # which is not remembered
    assert "the next Close" in archive_with(rig, to).notes[0]
    rig.move_to("2026-03-17T22:00")
    rig.put(mt515(xref="PENDED"))
    assert "the next Open" in archive_with(rig, to).notes[0]
    assert rig.store.counter(Counter.ARCHIVED_ENTRY) == 14


def test_trace_messages_are_retransmitted_from_the_archive(run, played, to):
    sent = [row[-1] for row in contents(played.store_file)["replies"] if row[1] == "XYZA"]
    run("archive", played.folder, *ALL, "--to", to)

    assert "Queued 3" in run("trace", "retransmit", played.folder, "XYZA", "--date", "2026-03-02")
    assert [row[-1] for row in contents(played.store_file)["replies"] if row[1] == "XYZA"] == sent


class Killed(BaseException):
    pass


def test_a_run_that_ends_at_any_step_loses_nothing(run, played, to, monkeypatch):
    """Each run gets one step further than the last, so it also starts from every state."""
    before, commands_for = as_read(played)[0], command.commands_for

    @contextmanager
    def until_killed(site):
        steps = count()
        with commands_for(site) as carry_out:

            def step(given):
                if next(steps) == allowed:
                    raise Killed
                carry_out(given)

            yield step

    monkeypatch.setattr(command, "commands_for", until_killed)
    kills = 0
    for allowed in (1, *[2] * 20):  # noqa: B007
        try:
            said = run("archive", played.folder, *ALL, "--to", to)
            break
        except Killed:
            kills += 1
        assert as_read(played)[0] == before
        run("verify", played.folder)
    assert kills >= 5 and "does not use" not in said
    assert contents(played.store_file)["journal"] == []
    assert [line["id"] for line in lines_in(to) if line["type"] == "entry"] == [*range(1, 14)]


def test_nothing_is_deleted_unless_the_file_reads_back(fails, played, to, monkeypatch):
    def sync_badly(path):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:40] + bytes(20) + path.read_bytes()[60:])

    before = contents(played.store_file)
    monkeypatch.setattr(archive_writing.disk, "sync", sync_badly)

    assert "did not read back" in fails("archive", played.folder, *ALL, "--to", to)
    after = contents(played.store_file)
    assert (after["journal"], after["replies"]) == (before["journal"], before["replies"])
    assert [path.name for path in to.iterdir()] == [".lock"]


def test_a_later_run_deletes_nothing_on_the_word_of_an_altered_file(rig, to):
    path = Path(archive_with(rig, to).files[0].path)
    consume_all(rig)
    path.write_bytes(bytes(path.stat().st_size))
    before = rig.rows("SELECT * FROM journal")

    with pytest.raises(GatewayError, match="altered"):
        archive_with(rig, to)
    assert rig.rows("SELECT * FROM journal") == before


@pytest.mark.parametrize("fault", ["missing", "altered"])
def test_whatever_needs_a_lost_file_names_it(run, played, to, fault):
    run("archive", played.folder, *ALL, "--to", to)
    lost = min(to.glob("*.gz"))
    if fault == "missing":
        lost.unlink()
    else:
        lost.write_bytes(lost.read_bytes()[1:])
    journal._cached_block.cache_clear()

    for words in (
        ("audit", played.folder),
        ("audit", played.folder, "--control-number", 2026030200000001),
        ("trace", "retransmit", played.folder, "XYZA", "--date", "2026-03-02"),
        ("archive", played.folder, *ALL, "--to", to),
        ("verify", played.folder),
    ):
        said = run(*words, status=1).output
        assert str(lost) in said and fault in said
    assert len(run("audit", played.folder, "--from", "2026-03-03").splitlines()) == 1 + 3
    assert str(lost) in run("archive", played.folder, *ALL, "--to", to / "another")


def test_verify_finds_an_entry_that_is_in_neither_place(run, played, to):
    run("archive", played.folder, "--before", "2026-03-03", "--to", to)
    with editing(played.store_file) as store:
        store.execute("DELETE FROM journal WHERE id = 12")
        store.execute("DELETE FROM archived_entries WHERE journal_id = 1")
    found = run("verify", played.folder, status=1).stdout
    assert "counter journal" in found and "archived_entries" in found
    assert "entry 12" in run("archive", played.folder, *ALL, "--to", to, status=1).stderr


def test_a_backup_names_the_archive_and_a_moved_one_is_found(run, played, to, tmp_path):
    trail, backup, restored = run("audit", played.folder), tmp_path / "b.zip", tmp_path / "restored"
    run("archive", played.folder, *ALL, "--to", to)
    assert f"archive files in {to} (2 in all)" in run("backup", played.folder, backup)

    moved = to.rename(tmp_path / "moved")
    assert "Missing there now: 2" in run("restore", restored, backup)
    run("archive", restored, *ALL, "--to", moved)
    assert run("audit", restored) == trail
    run("verify", restored)


def test_two_runs_cannot_cross(fails, played, to):
    to.mkdir()
    with Lock(to / ".lock") as lock:
        lock.take()
        assert "Another `archive`" in fails("archive", played.folder, *ALL, "--to", to)


def test_the_sequencer_refuses_a_step_out_of_turn(rig, to):
    with pytest.raises(inputs.Refused, match="no record"):
        rig.run(inputs.RemoveArchived([1], []))
    file = archive_with(rig, to).files[0]
    with pytest.raises(inputs.Refused, match="Another"):
        rig.run(inputs.RecordArchive(file, []))


@pytest.mark.parametrize("mark", [Counter.RELAY, Counter.FORWARDING])
def test_a_site_with_no_journal_says_so(fails, site, to, mark):
    database.create(site.store_file)
    with closing(database.open_store(site.store_file)) as store:
        store.mark({mark: 1})
    assert "no journal" in fails("archive", site.folder, *ALL, "--to", to)
    assert not to.exists()
