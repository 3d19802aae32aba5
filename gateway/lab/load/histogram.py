"""An HDR histogram of three significant digits, and HdrHistogram's compressed V2 encoding.

The hdrhistogram package needs a compiler on ARM Linux, so it serves only to test this one.
"""

import struct
import zlib
from base64 import b64encode
from bisect import bisect_left
from collections import Counter
from itertools import accumulate

_DIGITS = 3
_BITS = 11  # a value keeps this many, which is enough for those digits
_ENCODING_COOKIE, _COMPRESSION_COOKIE = 0x1C849313, 0x1C849314


class Histogram:
    def __init__(self, highest: int) -> None:
        self._highest = highest
        self._counts: Counter[int] = Counter()  # by HdrHistogram's index

    @property
    def count(self) -> int:
        return self._counts.total()

    def record(self, value: int, count: int) -> None:
        """A value outside the range counts as its nearer end."""
        value = min(max(value, 0), self._highest)
        shift = max(value.bit_length() - _BITS, 0)
        self._counts[(shift << (_BITS - 1)) + (value >> shift)] += count

    def percentiles(self, *shares: float) -> list[int]:
        """Return the highest value that is equivalent to each one's."""
        indexes = sorted(self._counts)
        ranks = list(accumulate(self._counts[index] for index in indexes))
        wanted = (int(share * ranks[-1] / 100 + 0.5) for share in shares)
        return [_highest_at(indexes[bisect_left(ranks, rank)]) for rank in wanted]

    def encode(self) -> str:
        counts, following = bytearray(), 0
        for index, count in sorted(self._counts.items()):
            if index > following:
                counts += _zigzag_leb128(following - index)  # a run of zeros
            counts += _zigzag_leb128(count)
            following = index + 1
        # After the length: the index's offset, the digits, the range and the ratio to a double.
        header = (_ENCODING_COOKIE, len(counts), 0, _DIGITS, 1, self._highest, 1.0)
        packed = zlib.compress(struct.pack(">IIIIQQd", *header) + counts)
        return b64encode(struct.pack(">II", _COMPRESSION_COOKIE, len(packed)) + packed).decode()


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
