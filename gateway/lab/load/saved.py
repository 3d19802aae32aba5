"""Reads back what `--json` wrote."""

from pathlib import Path

import msgspec

from gateway.base.errors import GatewayError
from gateway.lab.load.figures import new_histogram
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import MEASURES, Result

_MOST_BYTES = 64 * 1024 * 1024


def plan_of(result: Result) -> Plan:
    return msgspec.convert(result.plan, Plan)


def read_result(path: Path) -> Result:
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES)
    try:
        result = msgspec.json.decode(data, type=Result)
        _check(result)
    except (ValueError, RecursionError) as error:
        raise GatewayError(
            f"{path} is not the result of a load ({error}): give a file that --json wrote."
        ) from None
    return result


def _check(result: Result) -> None:
    plan_of(result)
    if not {result.headline, *result.latency_ms} <= MEASURES.keys():
        raise ValueError("it has a latency that this release does not know")
    if result.seconds <= 0 or any(one.seconds <= 0 for one in result.timeline):
        raise ValueError("it took no time")
    if (result.verdict == "failed") != bool(result.faults):
        raise ValueError("its verdict and its faults disagree")
    for latency in result.latency_ms.values():
        _require_samples(latency.hdr, latency.count)
    if record := result.segment:
        msgspec.convert(record.plan, Plan)
        sizes = (len(result.machines), len(record.interval_histograms))
        if record.number > record.of or sizes != (1, len(result.timeline)):
            raise ValueError("its segment's record is not whole")
        for interval in record.interval_histograms:
            for encoded in interval.values():
                _require_samples(encoded)


def _require_samples(encoded: str, count: int | None = None) -> None:
    (histogram := new_histogram()).add_encoded(encoded)
    if not histogram.count or count not in (None, histogram.count):
        raise ValueError("a histogram disagrees with its count")
