import re

import click
import pytest

from tests.release import pins


@pytest.mark.parametrize("kind", pins.KINDS)
def test_the_public_interface_is_as_pinned(kind):
    if complaint := pins.complaint(kind, pins.pinned(kind), set(pins.KINDS[kind]())):
        pytest.fail(complaint, pytrace=False)


def send(report, login, retries=3, *, spool=None): ...


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda report, login, retries=3, *, spool=None, quiet=False: None, False),
        (lambda report, login, retries=3, quiet=False, *, spool=None: None, False),
        (lambda report, login, quiet=False, retries=3, *, spool=None: None, True),
        (lambda report, login, retries=3, *, spool=None, quiet: None, True),
        (lambda report, login, *, retries=3, spool=None: None, True),
        (lambda report, login, retries=4, *, spool=None: None, True),
        (lambda report, user, retries=3, *, spool=None: None, True),
        (lambda login, report, retries=3, *, spool=None: None, True),
        (lambda report, /, login, retries=3, *, spool=None: None, True),
        (lambda report, login, retries=3: None, True),
    ],
)
def test_only_a_change_that_breaks_a_caller_loses_a_line(changed, breaks):
    before, after = (set(pins.describe_call("send", one)) for one in (send, changed))
    complaint = pins.complaint("python", before, after)
    assert complaint.startswith("Removed or changed" if breaks else "Not pinned yet")


@pytest.mark.parametrize("required", [False, True])
def test_a_new_flag_loses_a_line_only_if_it_is_required(required):
    before = set(pins.describe_command("tail", click.Command("tail")))
    command = click.Command("tail", params=[click.Option(["--host"], required=required)])
    assert bool(before - set(pins.describe_command("tail", command))) == required


def test_recording_adds_and_never_removes(tmp_path, monkeypatch):
    monkeypatch.setattr(pins, "PINNED", tmp_path)
    monkeypatch.setattr(pins, "KINDS", {"routes": lambda: ["/new GET"]})
    (tmp_path / "routes.txt").write_text("/old GET\n")
    assert "  - /old GET" in pins.record()
    assert (tmp_path / "routes.txt").read_text() == "/new GET\n/old GET\n"


def test_the_docs_have_every_public_name(pytestconfig):
    pages = [page.read_text() for page in (pytestconfig.rootpath / "docs").rglob("*.md")]
    code = re.findall(r"```.*?```|`[^`]+`", "".join(pages), re.DOTALL)
    words = set(re.findall(r"\w+", " ".join(code)))
    assert [name for name in pins.public_names() if name.rpartition(".")[2] not in words] == []


def test_every_public_codec_is_on_its_page(pytestconfig):
    page = (pytestconfig.rootpath / "docs/internals/codecs.md").read_text()
    assert [name for name in pins.protocol.__all__ if f"`{name}`" not in page] == []


def test_the_docs_name_each_member_that_only_looks_public(pytestconfig):
    page = (pytestconfig.rootpath / "docs/compatibility.md").read_text()
    private = {name for names in pins.PRIVATE.values() for name in names}
    assert [name for name in private if f"`{name}`" not in page] == []
