from hdrh.histogram import HdrHistogram
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gateway.lab.load.histogram import Histogram

HIGHEST = 8_640_000_000
SHARES = (0.001, 25.0106, 50, 90, 99, 99.9, 99.99, 100)
VALUES = st.integers(0, 5000) | st.integers(-5, 2 * HIGHEST)


@settings(max_examples=25)
@given(st.dictionaries(VALUES, st.integers(1, 10**9), min_size=1))
@example({0: 1})
@example(dict.fromkeys((-1, 1, 3, 2047, 2048, 2049, 2050, 4095, 4096, HIGHEST + 1), 64))
def test_it_agrees_with_hdrhistogram_which_decodes_it(counts):
    ours, theirs = Histogram(HIGHEST), HdrHistogram(1, HIGHEST, 3)
    for value, count in counts.items():
        ours.record(value, count)
        theirs.record_value(min(max(value, 0), HIGHEST), count)
    expected = theirs.get_percentile_to_value_dict(SHARES)
    assert ours.percentiles(*SHARES) == [expected[share] for share in SHARES]
    assert (ours.count, *ours.percentiles(100)) == (theirs.total_count, theirs.get_max_value())
    assert HdrHistogram.decode(ours.encode()).encode() == theirs.encode()
