"""The paths and bodies of the secure web API. The writer is strict and the reader is generous.

Subscription specification, "Real-Time Trade Dissemination Secure Web API Service Requests" and
"RTRS Subscriber File Retrieval Secure Web API Service".
"""

import json
import math
import re
from collections.abc import Mapping
from datetime import date
from typing import Any, Literal

import msgspec
from msgspec import Struct

from protocol.feed.messages import MAX_SEQUENCE, FeedError
from protocol.text import decode_text, unmarked

# A production subscriber uses the first spelling. The specification prints the second.
GET_NEXT_PATHS = (
    "/rtrssubscriptionwebservice/api/Subscription.GetNext",
    "/rtrsubscriptionwebservice/api/Subscription.GetNext",
)
GET_FILE_PATH = "/rtrssubscriptionfilewebservice/api/Subscription.GetFile"

# The values of `filetype`. The specification has only the first; the rest are our own.
FileKind = Literal["RTRSReplay", "T1", "T5", "T20"]

# The wording of "Sample Error Messages" where there is a sample, else of "System Response Codes".
STATUS_MESSAGES = {
    200: "OK",
    400: "Request is not parse-able or bad request.",
    401: "Authentication Failed",
    402: "The request is outside the look-back window",
    403: "You are not authorized to subscribe to the subscription type requested",
    404: "Not Found - the requested resource could not be found",
    429: "Request frequency violation",
    430: "Data center not active",
    500: "System Error",
    550: "Not Found - the file requested is not found",
}

# The sample for 400 is not valid JSON, and the one for 404 has its status inside a sentence.
_find_status = re.compile(rb'StatusCode"?\s{0,8}:\s{0,8}"?([1-5][0-9]{2})\b', re.IGNORECASE).search
_find_sequence = re.compile(rb"(?:^|,)2=([0-9]{1,16})(?:,|$)").search
_is_sequence = re.compile(r"[0-9]{1,16}").fullmatch
_is_date = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}").fullmatch


class Page(Struct, frozen=True):
    """One answer of GetNext: each record is a sequence number and its line, without the ending.

    `more` says that the batch size cut the answer short. A reader gives 0 for a batch size or an
    interval that the server did not state.
    """

    records: list[tuple[int, bytes]]
    more: bool
    max_batch_size: int
    interval_seconds: float


class Declined(FeedError):
    """The server answered with a status other than 200, in the head or in the body."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return f"The answer reports status {self.status}."


def requested_sequences(query: Mapping[str, str]) -> slice | None:
    """The messages that GetNext asks for, or None for a bad request. Keys are in lower case."""
    begin, end = query.get("beginsequence", ""), query.get("endsequence") or str(MAX_SEQUENCE)
    if _is_sequence(begin) and _is_sequence(end) and int(begin) <= int(end):
        return slice(int(begin), int(end) + 1)
    return None


def requested_day(query: Mapping[str, str]) -> date | None:
    """The day that GetFile asks for, or None for a bad request. Keys are in lower case."""
    text = query.get("dt", "")
    try:
        return date.fromisoformat(text) if _is_date(text) and query.get("filetype") else None
    except ValueError:
        return None


def encode_page(page: Page) -> bytes:
    """Write the body of "Sample Trade Response: 200 OK"."""
    interval = page.interval_seconds
    if not 0 <= interval < math.inf:
        raise FeedError(f"An interval is finite and not negative, unlike {interval}.")
    records = [
        {"SequenceId": number, "Message": decode_text(line)} for number, line in page.records
    ]
    subscription = {
        "RecordCount": len(records),
        "MoreRecordsAvailable": page.more,
        "MaxBatchSize": page.max_batch_size,
        "RequestFrequencyIntervalSeconds": int(interval) if interval % 1 == 0 else interval,
        "Records": records,
    }
    return _envelope(200, subscription)


def encode_failure(status: int) -> bytes:
    """Write the body of a refusal, as in "Sample Error Messages"."""
    if status == 200 or status not in STATUS_MESSAGES:
        raise FeedError(f"{status} is not a failure that the specification lists.")
    return _envelope(status, None)


def decode_status(body: bytes) -> int | None:
    """Return the status that a refusal's body states, even if it is not valid JSON."""
    found = _find_status(body)
    return int(found[1]) if found else None


def decode_page(body: bytes) -> Page:
    """Read an answer of GetNext. Raise `Declined` for a refusal, else `FeedError` if bad.

    Keys may come in any case and order, and numbers as strings. Unknown keys are ignored, and so
    is RecordCount, which is described as counting only trades but counts Open in the sample.
    """
    try:
        document = json.loads(unmarked(body).decode("utf-8", "surrogateescape"), strict=False)
    except (ValueError, RecursionError):
        document = None
    envelope = _members(document)
    subscription = _members(envelope.get("subscription"))
    status = _whole(envelope.get("responsestatuscode")) if subscription else decode_status(body)
    if status not in (None, 200):
        raise Declined(status)
    if document is None:
        raise FeedError("The body is not JSON, or is cut short.")
    records = subscription.get("records")
    if records is None and _whole(subscription.get("recordcount")) == 0:
        records = []
    if not isinstance(records, list):
        raise FeedError("The body has no list of records.")
    return Page(
        records=[_record(record) for record in records],
        more=str(subscription.get("morerecordsavailable")).lower() in ("true", "1"),
        max_batch_size=_whole(subscription.get("maxbatchsize")) or 0,
        interval_seconds=_seconds(subscription.get("requestfrequencyintervalseconds")),
    )


def _envelope(status: int, subscription: object) -> bytes:
    return msgspec.json.encode(
        {
            "ResponseStatusCode": status,
            "ResponseMessage": STATUS_MESSAGES[status],
            "Subscription": subscription,
        }
    )


def _members(value: object) -> dict[str, Any]:
    return {key.lower(): item for key, item in value.items()} if isinstance(value, dict) else {}


def _record(value: object) -> tuple[int, bytes]:
    record = _members(value)
    message = record.get("message")
    if not isinstance(message, str):
        raise FeedError("A record has no message.")
    # A record is one line, whatever it holds: a break inside it must never make two.
    message = message.strip("\r\n").replace("\r", " ").replace("\n", " ")
    try:
        line = message.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        line = message.encode("utf-8", "replace")
    sequence = _whole(record.get("sequenceid"))
    if sequence is not None:
        return sequence, line
    if found := _find_sequence(line):
        return int(found[1]), line
    raise FeedError("A record has no sequence number.")


def _whole(value: object) -> int | None:
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) <= 16:
        return int(value)
    return value if type(value) is int and 0 <= value <= MAX_SEQUENCE else None


def _seconds(value: object) -> float:
    try:
        seconds = float(str(value))
    except ValueError:
        return 0.0
    return seconds if 0 <= seconds < math.inf else 0.0
