"""Compares the lines that a client passed on with those that were published. Pure."""

from collections import Counter
from collections.abc import Iterable

from msgspec import Struct

from feedhandler.support.encoding import to_text
from gateway.lab.client_lines import is_faithful, is_trade
from gateway.lab.drill.record import Key, Record
from protocol.feed import Trade
from protocol.feed.reader import decode_numbered


class Output(Struct):
    passed_on: set[Key] = set()
    repeated: set[Key] = set()
    wrong: dict[str, list[bytes]] = {}  # lines that were never published, by scenario


def read_output(record: Record, per_process: Iterable[bytes]) -> Output:
    """Repeats are counted per process, since a client that is restarted may start again."""
    output = Output()
    owners = {key: played.name for played in record.scenario_runs for key in played.trades}
    owner = record.scenario_runs[0].name if record.scenario_runs else ""
    for written in per_process:
        counts: Counter[Key] = Counter()
        for line in to_text(written, "ignore").encode().splitlines(keepends=True):
            if not is_trade(line):
                continue
            key, is_right = _identify(record, line.strip())
            # A line that names no trade is put down to the scenario of the line before it.
            owner = owners.get(key, owner) if key else owner
            if key and is_right:
                counts[key] += 1
            elif line.endswith((b"\n", b"\r")):  # or else the client was stopped as it wrote
                output.wrong.setdefault(owner, []).append(line.rstrip())
        output.passed_on.update(counts)
        output.repeated.update(key for key, count in counts.items() if count > 1)
    return output


def _identify(record: Record, line: bytes) -> tuple[Key | None, bool]:
    if not isinstance(trade := decode_numbered(line), Trade):
        return None, False
    key = trade.publish_date, trade.sequence
    if (published := record.lines.get(key)) is None:
        return None, False
    return key, is_faithful(line, published)
