"""Keeps `report_errors`: when RTRS told a dealer of each error, and when it took the correction.

It is read from the replies, by the rule that `rtrs-dealer timeliness` applies to the same replies,
so that the two agree. A day's replies are read at Close, and until then by each query.
"""

from collections.abc import Iterator
from sqlite3 import Connection
from typing import NamedTuple

from gateway.base.instants import SECOND, instant_of
from gateway.core.rtrs.codes import is_corrected, to_correct
from gateway.store.state import LAST_ID
from protocol.iso15022 import MessageError, decode_mt509, parse_datetime
from protocol.iso15022.mt509 import AFFIRMED, NOT_AFFIRMED

_CANCELLED = "CPRC//CAND"  # by RTTM, after which RTRS says nothing
_SLICE_REPLIES = 100_000
# Most replies affirm an Instruct, which can neither name an error nor correct one.
_REPLIES = """
SELECT id, journal_id, payload FROM replies WHERE id > :after AND id <= :last
AND substr(payload, 21, 3) = CAST('509' AS BLOB)
AND (instr(payload, :faulted) OR journal_id IN (SELECT journal_id FROM amendments)
    OR (journal_id IS NULL AND instr(payload, :affirmed)))
ORDER BY id
"""


class ReportError(NamedTuple):
    side_id: int
    reply_id: int
    codes: str
    found_at: int
    seconds: int | None  # until it was corrected, if it has been


def add(store: Connection, after: int) -> int:
    """File what the replies after this one tell, and return the id of the last."""
    newest: int = store.execute("SELECT max(id) FROM replies").fetchone()[0] or 0
    last = max(newest, after)  # the newest may have been archived
    for start in range(after, last, _SLICE_REPLIES):
        rows = read(store, start, start + _SLICE_REPLIES)
        store.executemany("REPLACE INTO report_errors VALUES (?, ?, ?, ?, ?)", rows)
    return last


def read(store: Connection, after: int, last: int = LAST_ID) -> list[ReportError]:
    """Return the errors that these replies name or correct. Earlier ones must have been filed."""
    standing: dict[int, list[ReportError]] = {}
    found: list[ReportError] = []
    for side_id, reply_id, at, codes in _verdicts(store, after, last):
        if side_id not in standing:
            query = "SELECT * FROM report_errors WHERE side_id = ? AND seconds IS NULL"
            standing[side_id] = [ReportError(*row) for row in store.execute(query, (side_id,))]
        left = []
        for error in standing[side_id]:
            if is_corrected(error.codes.split(), codes):
                found.append(error._replace(seconds=(at - error.found_at) // SECOND))
            else:
                left.append(error)
        if codes:
            left.append(ReportError(side_id, reply_id, " ".join(codes), at, None))
        standing[side_id] = left
    return found + [error for errors in standing.values() for error in errors]


def _verdicts(
    store: Connection, after: int, last: int
) -> Iterator[tuple[int, int, int, list[str]]]:
    """Yield each side that was judged, the reply's id and time, and the codes left to correct."""
    marks = {"faulted": NOT_AFFIRMED.encode(), "affirmed": AFFIRMED.encode()}
    for reply_id, journal_id, payload in store.execute(
        _REPLIES, {"after": after, "last": last, **marks}
    ):
        try:
            reply = decode_mt509(payload)
        except MessageError:  # a damaged reply must not stop Close
            continue
        codes = [reason.code or "" for reason in reply.reasons]
        is_copy = journal_id is None and reply.related_reference
        is_refusal = any(code.startswith("X") for code in codes)
        if is_copy or is_refusal or reply.status not in (AFFIRMED, NOT_AFFIRMED, _CANCELLED):
            continue
        side_id = int(reply.control_number or 0)
        if reply.tid:
            query = "SELECT side_id FROM comparisons WHERE tid = ?"
            (side_id,) = store.execute(query, (int(reply.tid),)).fetchone() or (0,)
        if side_id and reply.prepared:
            prepared = parse_datetime(reply.prepared)
            at = instant_of(prepared.date(), prepared.time())
            yield side_id, reply_id, at, [] if reply.function == "CAST" else to_correct(codes)
