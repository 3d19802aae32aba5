"""A market's business days as files, under the names that the MSRB gives them."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta

from gateway.core.files import due_at
from gateway.core.policy import Policy
from gateway.core.records import File, FileKind
from gateway.files.builder import comprehensive_rows, file_name
from gateway.lab.market_feed import MarketFeed
from gateway.lab.reports import Report

Days = Iterable[tuple[date, Iterable[Report]]]
Files = Iterator[tuple[str, Iterable[bytes]]]  # each must be read to its end before the next


def report_files(days: Days, sender: str | None, password: str) -> Files:
    for day, reports in days:
        own = (report for report in reports if sender in (None, report.participant))
        payloads = (report.payload(password).rstrip(b"\r\n") + b"\r\n" for report in own)
        yield f"{sender or 'reports'}.{day}.mt515", payloads


def replay_files(days: Days) -> Files:
    feed = MarketFeed()
    for day, reports in days:
        yield file_name(FileKind.REPLAY, day), feed.day(day, reports)


def comprehensive_files(days: Days) -> Files:
    """A market corrects a trade only on its own day, so that day's lines settle all three files."""
    feed, policy = MarketFeed(), Policy()
    for day, reports in days:
        lines = list(feed.day(day, reports))
        for kind in (FileKind.T1, FileKind.T5, FileKind.T20):
            file = File(
                kind=kind,
                day=day,
                first_trade_date=policy.calendar.add(day, -1) + timedelta(days=1),
                produced_at=due_at(kind, day, policy.calendar),
                first_position=1,
                last_position=len(lines),
                version=policy.feed_version,
                unmasked_pars={} if kind is FileKind.T1 else feed.masked_pars(day),
            )
            yield file_name(kind, day), comprehensive_rows(lines, file)
