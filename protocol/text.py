"""What the wire formats allow around and within their ASCII."""

from codecs import BOM_UTF8


def unmarked(data: bytes) -> bytes:
    """Drop the byte-order mark that Windows programs put first."""
    return data.removeprefix(BOM_UTF8)


def decode_text(line: bytes) -> str:
    """Read a line of the feed. It never fails, since a description must not cost a trade."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        # The specification names no encoding, and the MSRB's servers run Windows.
        return line.decode("cp1252", "replace")
