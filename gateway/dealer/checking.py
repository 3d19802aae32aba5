"""The offline check, for either system. TRACE's needs a spool, so it is not in `reporting`."""

import sqlite3
from collections.abc import Sequence
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.policy import Policy
from gateway.core.state import Counter
from gateway.dealer.identities import as_submitted
from gateway.dealer.trace.checking import check_trace
from gateway.reporting.checking import Checked, check_rtrs
from gateway.reporting.files import StrPath
from gateway.reporting.trace_reports import AnyReport, of_one_system
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.state import StoredState
from protocol.business_days import EASTERN

# A site is only read, so these come from a scratch database.
_FAULTS_OF_WRITING = ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_GETTEMPPATH")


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
    with ExitStack() as stack:
        store, policy = None, Policy()
        if site is not None:
            folder = Site.existing(Path(site))
            policy = folder.settings().policy()
            store = stack.enter_context(closing(database.open_for_reading(folder.store_file)))
            store.execute("BEGIN")  # one snapshot, which holds up no writer
            if at is None and (state := StoredState(store)).clock_is_simulated():
                at = wall_time(state.counter(Counter.TIME))
        at = at or datetime.now(EASTERN).replace(microsecond=0)
        at = at.astimezone(EASTERN).replace(tzinfo=None) if at.tzinfo else at
        to_rtrs, to_trace = of_one_system(as_submitted(reports))
        try:
            if to_trace:
                return check_trace(store, policy, to_trace, at, user, sequence)
            return check_rtrs(store, policy, to_rtrs, at, user)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname not in _FAULTS_OF_WRITING:
                raise
            raise GatewayError(
                f"Checking so many reports needs a temporary file ({error}): "
                "set TMPDIR to a folder with room, or check them in parts."
            ) from None
