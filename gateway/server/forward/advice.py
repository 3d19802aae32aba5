"""Runs the offline check on forwarded reports. What it finds changes nothing that is sent."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

import structlog

from gateway.core.inputs import Report as Arrival
from gateway.dealer.checking import check
from gateway.reporting.reports import Report
from gateway.reporting.trace_reports import TraceReport

log = structlog.get_logger()

# The check costs more than forwarding does, so in a burst it is the check that gives way.
_MOST_WAITING = 1000
_AT_ONCE = 25
_GATHERING_SECONDS = 0.02
_BUSY_SECONDS = 0.5  # between checks, while reports keep coming
_SHOWN = 5
_HEADER = "its header's password is not that of its login, and is replaced like any other"


class _Waiting(NamedTuple):
    arrival: Arrival
    is_firm: bool
    at: datetime


class Adviser:
    def __init__(self) -> None:
        self.advised = self.unchecked = 0
        self.latest: deque[str] = deque(maxlen=_SHOWN)
        self._waiting: deque[_Waiting] = deque()
        self._has_arrivals = asyncio.Event()

    def add(self, arrival: Arrival, is_firm: bool, now: Callable[[], datetime]) -> None:
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append(_Waiting(arrival, is_firm, now()))
        else:
            self.unchecked += 1
        self._has_arrivals.set()

    async def run(self) -> None:
        while True:
            while not self._waiting:
                self._has_arrivals.clear()
                await self._has_arrivals.wait()
            self._has_arrivals.clear()
            batch = [self._waiting.popleft() for _ in range(min(_AT_ONCE, len(self._waiting)))]
            try:
                found = await asyncio.to_thread(list, _advice_on(batch))
            except Exception as error:  # its text could quote a report
                log.warning("reports could not be checked", error=type(error).__name__)
                self.unchecked += len(batch)
                found = []
            for account, place, advice in found:
                log.warning("advice", account=account, report=place, advice=advice)
                self.advised += 1
                self.latest.append(f"{account}, {place}: {advice}")
            await asyncio.sleep(_GATHERING_SECONDS)
            if self._has_arrivals.is_set():
                await asyncio.sleep(_BUSY_SECONDS)


def _advice_on(batch: list[_Waiting]) -> Iterator[tuple[str, str, str]]:
    """Yield an account, a report of it, and what the check finds wrong with that."""
    for account, group in groupby(batch, lambda one: one.arrival.account):
        ones = list(group)
        reports = [(TraceReport if one.is_firm else Report)(one.arrival.payload) for one in ones]
        outcomes = check(reports, at=ones[-1].at, user=account).outcomes
        for one, outcome in zip(ones, outcomes, strict=True):
            faults = [f"{finding.code} {finding.cause}" for finding in outcome.findings]
            if not (one.arrival.password_matches or outcome.report.fault):
                faults.append(_HEADER)
            if faults:
                yield account, outcome.report.place, "; ".join(faults)
