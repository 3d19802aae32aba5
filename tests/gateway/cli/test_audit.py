import csv
import io
import json

import pytest

from gateway.site.folder import Site
from gateway.store import audit as trail
from tests.support.inter_dealer import buy, sell
from tests.support.participants import Participant
from tests.support.rig import PAR_BOND, UNLISTED_CUSIP, Rig, mt515
from tests.support.sites import ACCOUNTS

HOSTILE = b"no password at all\r\n\x1b[2J\xff\x00 not a message"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("audited"))
    site.data.mkdir()
    site.settings_file.touch()
    rig = Rig(site.store_file)
    first = mt515(xref="C1", seme="FIRST")
    rig.put(first)  # 1
    rig.put(first)  # 2
    rig.put(HOSTILE)  # 3
    rig.move_to("2026-03-02T09:31:00.250")
    rig.send(xref="=CMD()", cusip=UNLISTED_CUSIP, password="wrong")  # 4
    sell(rig)  # 5
    rig.move_to("2026-03-02T10:30")
    buy(rig)  # 6, late
    rig.modify(xref="C2", prev="C1")  # 7
    rig.cancel(xref="NOSUCH")  # 8
    rig.move_to("2026-03-03T22:00")
    rig.put(mt515(xref="C3"))  # 9
    rig.close()
    return site.folder


@pytest.fixture
def audit(run, folder, monkeypatch):
    monkeypatch.setattr(trail, "_PAGE_ENTRIES", 2)

    def audit(*options):
        lines = run("audit", folder, "--format", "json", *options).splitlines()
        return [json.loads(line) for line in lines]

    return audit


def test_every_message_has_its_time_and_outcome(audit):
    assert [(one["received"], one["account"], one["outcome"]) for one in audit()] == [
        ("2026-03-02T09:30:00.000000-05:00", "1563", "applied"),
        ("2026-03-02T09:30:00.000000-05:00", "1563", "resend"),
        ("2026-03-02T09:30:00.000000-05:00", "1563", "rejected"),
        ("2026-03-02T09:31:00.250000-05:00", "1563", "rejected"),
        ("2026-03-02T09:31:00.250000-05:00", "1563", "applied"),
        ("2026-03-02T10:30:00.000000-05:00", "1511", "applied"),
        ("2026-03-02T10:30:00.000000-05:00", "1563", "applied"),
        ("2026-03-02T10:30:00.000000-05:00", "1563", "not applied"),
        ("2026-03-03T22:00:00.000000-05:00", "1563", "pended"),
    ]


def test_an_entry_has_its_terms_its_codes_and_its_replies(audit):
    first, _, unreadable, refused, _, late, *_ = audit()
    assert (first["record"], first["reference"], first["dealer"]) == ("instruct", "FIRST", "ABCD")
    assert (first["cusip"], first["control_number"]) == (PAR_BOND.cusip, "2026030200000001")
    assert [one["codes"] for one in (first, unreadable, refused)] == [[], ["F999"], ["E016"]]
    assert late["codes"] == ["N913"]
    assert "IPRC//PACK" in late["replies"][0]
    assert unreadable["message"].encode("latin-1")[12:] == HOSTILE[12:]


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        (["--account", "1511"], [6]),
        (["--outcome", "rejected"], [3, 4]),
        (["--dealer", "wxyz"], [6]),
        (["--cusip", UNLISTED_CUSIP], [4]),
        (["--xref", "C1"], [1, 2]),
        (["--xref", "C2"], [1, 7]),
        (["--xref", "C"], []),
        (["--control-number", "2026030200000001"], [1, 7]),
        (["--control-number", "2026030200000003"], [5, 6]),
        (["--control-number", "7"], []),
        (["--from", "2026-03-03"], [9]),
        (["--to", "2026-03-02"], [1, 2, 3, 4, 5, 6, 7, 8]),
        (["--from", "2026-03-02T09:31", "--to", "2026-03-02T09:31:00"], [4, 5]),
        (["--from", "2026-03-02T09:31:01", "--account", "1563", "--to", "2026-03-02"], [7, 8]),
        (["--from", "2027-01-01"], []),
        (["--to", "2026-01-01"], []),
    ],
)
def test_search(audit, options, numbers):
    assert [one["number"] for one in audit(*options)] == numbers


@pytest.mark.parametrize("form", ["table", "messages", "csv", "json"])
def test_no_form_shows_a_password_or_a_control_character(run, folder, form):
    text = run("audit", folder, "--format", form)
    assert "E016" in text
    assert not any(secret in text for secret in (ACCOUNTS["1563"][1], "wrong  ", "\x1b", "\0"))


def test_a_senders_text_is_no_formula_in_a_spreadsheet(run, folder, tmp_path):
    run("audit", folder, "--format", "csv", "--output", tmp_path / "trail.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "trail.csv").read_text())))
    assert (len(rows), rows[3]["xref"]) == (9, "'=CMD()")


def test_wrong_calls(fails, folder):
    backwards = ("--from", "2026-03-03", "--to", "2026-03-02")
    assert "swap them" in fails("audit", folder, *backwards, status=2)
    assert "2026-03-02T09:30:00" in fails("audit", folder, "--to", "March", status=2)
    assert "own data" in fails("audit", folder, "--output", folder / "data/gateway.db", status=2)


def test_a_site_is_read_before_and_while_it_serves(run, new_site, serve):
    assert len(run("audit", new_site.folder).splitlines()) == 1
    participant = Participant(serve())
    participant.connect().put(participant.report(1))
    assert run("audit", new_site.folder).splitlines()[1].split()[:6] == [
        *("1", "2026-03-02", "09:30:00", participant.name, "applied", "instruct")
    ]
