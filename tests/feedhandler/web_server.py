"""Scripts that make the loopback TLS server speak HTTP, spelled out without the codec or h11."""

import json
from contextlib import suppress
from typing import NamedTuple

from tests.feedhandler.server import PATIENCE_SECONDS


class Request(NamedTuple):
    target: str
    headers: dict


def answer(status=200, body=b"", *, length=None, headers=""):
    length = len(body) if length is None else length
    return f"HTTP/1.1 {status} X\r\nContent-Length: {length}\r\n{headers}\r\n".encode() + body


def page(*lines, first=1, interval=0):
    records = [{"SequenceId": n, "Message": line.decode()} for n, line in enumerate(lines, first)]
    subscription = {
        "RecordCount": len(records),
        "MoreRecordsAvailable": False,
        "MaxBatchSize": 500,
        "RequestFrequencyIntervalSeconds": interval,
        "Records": records,
    }
    body = {"ResponseStatusCode": 200, "ResponseMessage": "OK", "Subscription": subscription}
    return answer(200, json.dumps(body).encode())


def answering(*answers, heard=None, then="cut"):
    """One connection, with one answer for each request. Then "cut", "shut down" or "stall"."""

    def script(peer):
        for data in answers:
            first, headers = peer.lines.readline().decode(), {}
            if not first:
                return
            while line := peer.lines.readline().decode().removesuffix("\r\n"):
                name, _, value = line.partition(": ")
                headers[name] = value
            if heard is not None:
                heard.append(Request(first.split()[1], headers))
            peer.connection.sendall(data)
        if then == "shut down":
            with suppress(OSError):
                peer.connection.unwrap()
        elif then == "stall":
            peer.server.login_read.set()
            peer.server.stopping.wait(PATIENCE_SECONDS)

    return script
