"""How TRACE answered what an account sent from the portal. These run in a worker."""

from collections.abc import Sequence
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.records import Outcome
from gateway.store.trace import read_trade
from protocol import ctci


class Receipt(NamedTuple):
    control_number: int | None  # of the trade that it made or ended, or None if it was rejected
    reason: str = ""
    append_modifier: str = ""


def find_receipts(
    store: Connection, account: str, references: Sequence[str]
) -> list[Receipt | None]:
    return [_receipt(store, account, reference) for reference in references]


def _receipt(store: Connection, account: str, reference: str) -> Receipt | None:
    """A resend is journaled too, with no answer of its own."""
    row = store.execute(
        "SELECT id, side_id FROM journal WHERE account = ? AND form IS NOT NULL"
        " AND json_extract(form, '$.reference') = ? AND outcome != ? ORDER BY +id DESC",
        (account, reference, Outcome.RESEND),
    ).fetchone()
    if row is None:
        return None
    if trade := read_trade(store, row[1]):
        return Receipt(trade.control_number, "", trade.append_modifier)
    query = "SELECT payload FROM replies WHERE journal_id = ?"
    reject = ctci.decode_reply(store.execute(query, row[:1]).fetchone()[0])
    assert isinstance(reject, ctci.Reject)
    return Receipt(None, reject.reason)
