"""A password file, as editors and shells save one."""

import click
import pytest

from feedhandler.support.console import read_password


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "password").write_bytes(content)
        return read_password(tmp_path / "password")

    return read


@pytest.mark.parametrize("content", [b"a b", b"a b\n", b"\xef\xbb\xbfa b\r\n\r\n", b"a b\rnote"])
def test_the_first_line_is_the_password(read, content):
    assert read(content) == "a b"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
def test_a_password_may_be_saved_in_any_usual_encoding(read, encoding):
    assert read("s3cré\r\n".encode(encoding)) == "s3cré"


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"s3cret \r\n", "a blank at one end"),
        (b"\ts3cret", "a blank at one end"),
        (b"s3cret\x1b", "does not print"),
        ("s3cret".encode("utf-16")[:-1], "not UTF-8"),
        (b"\ns3cret", "on the first line"),
    ],
)
def test_what_cannot_be_seen_is_named_without_the_password(read, content, complaint):
    with pytest.raises(click.ClickException, match=complaint) as caught:
        read(content)
    assert "s3cret" not in caught.value.message
