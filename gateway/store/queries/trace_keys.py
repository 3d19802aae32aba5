"""Finds TRACE trades by `trace_keys`, which costs a seek for each block of control numbers.

A key is a CUSIP, MPID or reference in upper case, or a status or mark in lower case. A
contra party's is `contra(mpid)`. A trade keeps the key of each status that it has had.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from sqlite3 import Connection

from feedhandler.support.sqlite_library import as_json

_BLOCK_BITS = 13  # as the schema has it
_BLOCKS_SAMPLED = 2
_GROWTH = 4

# `rtrs-dealer check --site` also reads a store of format 1, which has none.
_HAS_KEYS = "SELECT 1 FROM sqlite_master WHERE name = 'trace_keys'"
_KEYED = (
    "SELECT control_number FROM trace_keys WHERE block IN (SELECT value FROM json_each(:blocks))"
    " AND key IN (SELECT value FROM json_each(:keys))"
)


def contra(mpid: str) -> str:
    return f"contra {mpid}"


def has_key(parameter: str) -> str:
    """Return a condition on a row of `trace_trades`."""
    return (
        "EXISTS (SELECT 1 FROM trace_keys AS k WHERE k.control_number = trace_trades.control_number"
        f" AND block = trace_trades.control_number >> {_BLOCK_BITS} AND key = {parameter})"
    )


def bodies(
    store: Connection,
    numbers: range,
    filters: Sequence[Collection[str]],
    conditions: str,
    given: Mapping[str, object],
) -> Iterator[str]:
    """Yield the trades that meet the conditions, the last first, reading only as asked.

    Each of those must have one key of every filter. Only the rarest filter's trades are read.
    """
    query = "SELECT body FROM trace_trades WHERE control_number BETWEEN :first AND :last"
    given = {**given, "first": numbers.start, "last": numbers.stop - 1}
    order = f"{conditions} ORDER BY control_number DESC"
    if not filters or not store.execute(_HAS_KEYS).fetchone():
        yield from (body for (body,) in store.execute(query + order, given))
        return
    blocks, count = _blocks(store, given), 1
    keys = as_json(_rarest(store, filters, blocks[:_BLOCKS_SAMPLED]))
    while blocks:
        some = {**given, "keys": keys, "blocks": as_json(blocks[:count])}
        rows = store.execute(f"{query} AND control_number IN ({_KEYED}){order}", some)
        yield from (body for (body,) in rows)
        blocks, count = blocks[count:], count * _GROWTH


def _blocks(store: Connection, bounds: Mapping[str, object]) -> range:
    within = "FROM trace_trades WHERE control_number BETWEEN :first AND :last"
    query = f"SELECT (SELECT min(control_number) {within}), (SELECT max(control_number) {within})"
    first, last = store.execute(query, bounds).fetchone()
    return range(last >> _BLOCK_BITS, (first >> _BLOCK_BITS) - 1, -1) if first else range(0)


def _rarest(
    store: Connection, filters: Sequence[Collection[str]], blocks: range
) -> Collection[str]:
    def work(keys: Collection[str]) -> int:
        given = {"keys": as_json(keys), "blocks": as_json(blocks)}
        found: int = store.execute(f"SELECT count(*) FROM ({_KEYED})", given).fetchone()[0]
        return found + len(keys) * len(blocks)

    return min(filters, key=work) if filters[1:] else filters[0]
