"""The offline check, for either system. TRACE's needs a spool, so it is not in `reporting`."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path

from gateway.base.instants import wall_time
from gateway.core.policy import Policy
from gateway.core.state import Counter
from gateway.dealer.trace.checking import check_trace
from gateway.reporting.checking import Checked, check_rtrs
from gateway.reporting.files import StrPath
from gateway.reporting.trace_reports import AnyReport, of_one_system
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.state import StoredState
from protocol.business_days import EASTERN


def check(
    reports: Sequence[AnyReport],
    *,
    site: StrPath | None = None,
    at: datetime | None = None,
    user: str | None = None,
    sequence: int | None = None,
) -> Checked:
    """Decide the reports in order, as received `at` from `user`, or else from each one's sender.

    `at` defaults to the present, or to the last time recorded by a site's simulated clock.
    `sequence` is the trailer's number for the first row of a corporate blotter.
    """
    if site is None:
        return check_against(None, Policy(), reports, at, user, sequence)
    folder = Site.existing(Path(site))
    policy = folder.settings().policy()
    with closing(database.open_for_reading(folder.store_file)) as connection:
        connection.execute("BEGIN")  # one snapshot, which holds up no writer
        return check_against(connection, policy, reports, at, user, sequence)


def check_against(
    store: sqlite3.Connection | None,
    policy: Policy,
    reports: Sequence[AnyReport],
    at: datetime | None,
    user: str | None,
    sequence: int | None = None,
) -> Checked:
    """`check`, for a caller that holds a snapshot of the store."""
    if at is None and store and (site := StoredState(store)).clock_is_simulated():
        at = wall_time(site.counter(Counter.TIME))
    at = at or datetime.now(EASTERN).replace(microsecond=0)
    at = at.astimezone(EASTERN).replace(tzinfo=None) if at.tzinfo else at
    to_rtrs, to_trace = of_one_system(reports)
    if to_trace:
        return check_trace(store, policy, to_trace, at, user, sequence)
    return check_rtrs(store, policy, to_rtrs, at, user)
