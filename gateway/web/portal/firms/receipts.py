"""How TRACE answered what an account sent from the portal. These run in a worker."""

from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.records import Outcome
from gateway.store.trace import read_trade
from protocol import ctci

_REFERENCE = "json_extract(form, '$.reference')"


class Receipt(NamedTuple):
    control_number: int | None  # of the trade that it made or ended, or None if it was rejected
    reason: str = ""
    is_late: bool = False


def find_receipt(store: Connection, account: str, reference: str) -> Receipt | None:
    """A resend is journaled too, with no answer of its own."""
    rows = store.execute(
        "SELECT id, side_id, payload FROM journal"
        f" WHERE account = ? AND form IS NOT NULL AND {_REFERENCE} = ? AND outcome != ?",
        (account, reference, Outcome.RESEND),
    ).fetchall()
    if not rows:
        return None
    journal_id, number, payload = max(rows)
    if trade := read_trade(store, number):
        cancels = isinstance(ctci.decode_message(payload).text, ctci.Cancel)
        return Receipt(number, is_late=trade.append_modifier == "SLD" and not cancels)
    query = "SELECT payload FROM replies WHERE journal_id = ?"
    reject = ctci.decode_reply(store.execute(query, (journal_id,)).fetchone()[0])
    assert isinstance(reject, ctci.Reject)
    return Receipt(None, reject.reason)


def form_that_made(store: Connection, control_number: int) -> str:
    """Return its reference, or nothing for a trade that came from a queue."""
    query = f"SELECT {_REFERENCE} FROM journal WHERE side_id = ? ORDER BY id LIMIT 1"
    row = store.execute(query, (control_number,)).fetchone()
    return (row and row[0]) or ""
