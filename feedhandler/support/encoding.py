"""Bytes that a person saved, as text."""

from functools import lru_cache

# With more to choose from, one accented letter is too little to go on.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_LINE_BYTES = 1000


def encoding_of(data: bytes) -> str:
    """A codec's name. Bytes that look like no text are left for UTF-8 to read or refuse."""
    if data.isascii() and 0 not in data:  # only for speed: chardet's models take 0.1 s and 25 MB
        return "ascii"
    return _detect_in_line(data) if len(data) <= _LINE_BYTES else _detect(data)


def _detect(data: bytes) -> str:
    import chardet  # slow to import, and most text is ASCII

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    return found["encoding"] or "utf-8"


# A file that grows is read again and again, and chardet takes 0.2 ms over each accented line.
_detect_in_line = lru_cache(30_000)(_detect)


def to_text(data: bytes, errors: str = "strict") -> str:
    """Decode all of `data`, less any byte-order mark, or raise `UnicodeError`."""
    return data.decode(encoding_of(data), errors)
