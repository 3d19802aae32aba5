import pytest

from feedhandler.support.encoding import to_text

UPPER_HALF = bytes(range(128, 256)).decode("cp1252", "ignore")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("form", ["A,CAF{}", "A,CAF{}\n", "symbol,name\r\nABCD,Pe{}a & Co\r\n"])
def test_a_short_text_with_one_accented_letter_is_read_rightly(encoding, form):
    texts = [form.format(letter) for letter in UPPER_HALF]
    assert [to_text(text.encode(encoding)) for text in texts] == texts


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_may_come_after_a_megabyte_of_ascii(encoding):
    assert to_text(b"a,b\n" * 250_000 + "Peña\n".encode(encoding)).endswith("\nPeña\n")
