"""Ten minutes of 1,000 reports a second to 100 subscribers, and then a minute of it disturbed.

One site serves every run, so the snapshots and the export have a long day to read. The baseline is
the same rate to a single subscriber, which shows what the fan-out adds.
"""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor, wait

from tests.benchmarks.disturbance import USERS, disturbance
from tests.benchmarks.latency import RATE, SUBSCRIBERS
from tests.benchmarks.loading import beta_gateway, faults, load, p99
from tests.benchmarks.rig import Figure
from tests.benchmarks.usage import resident_mb

SECONDS, DISTURBED_SECONDS, BASELINE_SECONDS = 600, 60, 20
MOST_P99_MS, MOST_DISTURBED = 50, 2
MOST_GROWTH = 1.05  # from the end of the warm-up, which is the first half


def load_and_weigh(gateway, seconds):
    """Return the result, and the gateway's resident megabytes at each second."""
    sizes = []
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(load, gateway, RATE, SUBSCRIBERS, seconds)
        while not wait([running], 1).done:
            sizes.append(resident_mb(gateway))
    return running.result(), sizes


def growth(whose, sizes):
    half, tenth = (max(len(sizes) // parts, 1) for parts in (2, 10))
    early, late = statistics.median(sizes[:half][-tenth:]), statistics.median(sizes[-tenth:])
    return Figure(
        f"The {whose}'s memory at the end",
        f"{late:.0f} MB",
        f"{early:.0f} MB at half time",
        f"{late / early:.2f}x",
        f"<= {MOST_GROWTH}x",
        late / early <= MOST_GROWTH,
    )


def endurance(folder, seconds=SECONDS, disturbed_seconds=DISTURBED_SECONDS):
    with beta_gateway(folder, USERS) as gateway:
        plain, sizes = load_and_weigh(gateway, seconds)
        alone = load(gateway, RATE, 1, min(BASELINE_SECONDS, seconds))
        began = time.monotonic()
        with disturbance(gateway, plain["lines"] + alone["lines"]) as done:
            disturbed = load(gateway, RATE, SUBSCRIBERS, disturbed_seconds)
        took = time.monotonic() - began
        assert not gateway.faults(), gateway.faults()[0]
    yield Figure(
        f"p99 from report due to {SUBSCRIBERS} subscribers",
        f"{p99(plain):,.1f} ms",
        f"{p99(alone):,.1f} ms to one",
        f"{p99(plain) / p99(alone):.2f}x",
        f"< {MOST_P99_MS} ms",
        p99(plain) < MOST_P99_MS,
    )
    yield Figure(
        "The same, disturbed",
        f"{p99(disturbed):,.1f} ms",
        f"{p99(plain):,.1f} ms",
        f"{p99(disturbed) / p99(plain):.2f}x",
        f"<= {MOST_DISTURBED}x",
        p99(disturbed) <= MOST_DISTURBED * p99(plain),
    )
    # A gateway that served them nothing would not have been disturbed.
    for name, rate in (
        ("Snapshots meanwhile", f"{done['lines'] / took:,.0f} lines a second"),
        ("The export meanwhile", f"{done['bytes'] / took / 1e3:,.0f} kB a second"),
    ):
        yield Figure(name, rate, "", "", "some", not rate.startswith("0 "))
    found = faults(plain, alone, disturbed)
    deliveries = sum(result["deliveries"] for result in (plain, alone, disturbed))
    yield Figure(f"Faults in {deliveries:,} deliveries", str(found), "", "", "0", not found)
    yield growth("gateway", sizes)
    yield growth("load", [interval["resident_mb"] for interval in plain["timeline"]])
