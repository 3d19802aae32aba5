"""An HDR histogram of three significant digits, and HdrHistogram's compressed V2 encoding.

The hdrhistogram package needs a compiler on ARM Linux, so it serves only to test this one.
"""

import struct
import zlib
from base64 import b64decode, b64encode
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

_DIGITS = 3
_BITS = 11  # a value keeps this many, which is enough for those digits
_ENCODING_COOKIE, _COMPRESSION_COOKIE = 0x1C849313, 0x1C849314
# The cookie, the length, the index's offset, the digits, the range and the ratio to a double.
_HEADER = struct.Struct(">IIIIQQd")
_MOST_BYTES = 2**20  # several times what a day's range can take


class Histogram:
    def __init__(self, highest: int) -> None:
        self._highest = highest
        self._counts: Counter[int] = Counter()  # by HdrHistogram's index

    @property
    def count(self) -> int:
        return self._counts.total()

    def record(self, value: int, count: int) -> None:
        """A value outside the range counts as its nearer end."""
        self._counts[_index_of(min(max(value, 0), self._highest))] += count

    def percentiles(self, *shares: float) -> list[int]:
        """Return the highest value that is equivalent to each one's."""
        indexes = sorted(self._counts)
        ranks = list(accumulate(self._counts[index] for index in indexes))
        wanted = (int(share * ranks[-1] / 100 + 0.5) for share in shares)
        return [_highest_at(indexes[bisect_left(ranks, rank)]) for rank in wanted]

    def add_encoded(self, encoded: str) -> None:
        """Add the counts of another, exactly. Raise `ValueError` if `encode` did not make it."""
        try:
            wrapped = b64decode(encoded, validate=True)
            packed = zlib.decompressobj().decompress(wrapped[8:], _MOST_BYTES)
            cookie, length, offset, digits, lowest, _, _ = _HEADER.unpack_from(packed)
        except (zlib.error, struct.error) as error:
            raise ValueError(f"a histogram is damaged: {error}") from None
        counts, index = packed[_HEADER.size :], 0
        expected = (_ENCODING_COOKIE, len(counts), 0, _DIGITS, 1)
        if (cookie, length, offset, digits, lowest) != expected:
            raise ValueError("a histogram is cut short, or is of another kind")
        for number in _numbers(counts):
            if number > 0:
                if index > _index_of(self._highest):
                    raise ValueError("a histogram has a value out of range")
                self._counts[index] += number
            index += max(-number, 1)

    def encode(self) -> str:
        counts, following = bytearray(), 0
        for index, count in sorted(self._counts.items()):
            if index > following:
                counts += _zigzag_leb128(following - index)  # a run of zeros
            counts += _zigzag_leb128(count)
            following = index + 1
        header = (_ENCODING_COOKIE, len(counts), 0, _DIGITS, 1, self._highest, 1.0)
        packed = zlib.compress(_HEADER.pack(*header) + counts)
        return b64encode(struct.pack(">II", _COMPRESSION_COOKIE, len(packed)) + packed).decode()


def _index_of(value: int) -> int:
    shift = max(value.bit_length() - _BITS, 0)
    return (shift << (_BITS - 1)) + (value >> shift)


def _highest_at(index: int) -> int:
    shift = max((index >> (_BITS - 1)) - 1, 0)
    return ((index - (shift << (_BITS - 1)) + 1) << shift) - 1


def _zigzag_leb128(number: int) -> bytearray:
    rest, encoded = (number << 1) ^ (number >> 63), bytearray()
    while rest > 0x7F:
        encoded.append(rest & 0x7F | 0x80)
        rest >>= 7
    encoded.append(rest)
    return encoded


def _numbers(encoded: bytes) -> Iterator[int]:
    number = shift = 0
    for byte in encoded:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if shift > 63:
            raise ValueError("a histogram has a count out of range")
        if byte < 0x80:
            yield (number >> 1) ^ -(number & 1)
            number = shift = 0
