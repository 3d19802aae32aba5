"""A forwarding site's spools, for the commands that work whether or not it is running."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from feedhandler.support import damage
from gateway.dealer.backlog import Backlog
from gateway.dealer.spool_file import open_spool, summary_of, unusable
from gateway.dealer.spool_reader import SpoolReader
from gateway.ops.status.report import ForwardState, SpoolState
from gateway.site.folder import Site


def unrouted_replies(site: Site) -> list[Path]:
    return sorted(site.unrouted.glob("[!.]*"))


def backlogs(site: Site) -> dict[str, Backlog]:
    found = {}
    for account, path in site.spool_files().items():
        try:
            damage.check_before_opening(path)
            with closing(SpoolReader(path)) as spool:
                damage.check(spool.connection, path, damage.SMALL_BYTES)
                found[account] = spool.backlog()
        except sqlite3.DatabaseError as error:
            raise unusable(path.parent, error) from None
    return found


def spool_state(account: str, backlog: Backlog, **of_link: Any) -> SpoolState:
    return SpoolState(
        account=account,
        waiting=backlog.waiting,
        oldest_seconds=backlog.oldest_seconds,
        overdue=backlog.overdue,
        unanswered=backlog.acknowledged,
        unanswered_too_long=backlog.unanswered_too_long,
        in_doubt=backlog.in_doubt,
        withheld=backlog.withheld,
        replies_waiting=backlog.undelivered,
        **of_link,
    )


def stopped_state(site: Site) -> ForwardState:
    accounts = [
        spool_state(account, backlog, stuck=bool(backlog.waiting))
        for account, backlog in backlogs(site).items()
    ]
    unrouted = len(unrouted_replies(site))
    return ForwardState(upstream=None, accounts=accounts, unrouted=unrouted)


def check_spools(site: Site) -> Iterator[str]:
    for account, path in site.spool_files().items():
        if not path.exists():
            yield f"spool {account}: {path} is missing"
            continue
        try:
            damage.check_before_opening(path)
            with closing(SpoolReader(path)) as spool:
                spool.connection.execute("BEGIN")
                yield from (f"spool {account}: {finding}" for finding in spool.findings())
                spool.connection.rollback()
                damage.check(spool.connection, path)
        except sqlite3.DatabaseError as error:
            yield f"spool {account}: {error}"


def count_unfinished(site: Site) -> int:
    return sum(one.waiting + one.acknowledged for one in backlogs(site).values())


def summarize_spools(site: Site) -> str:
    return f"spools: {len(site.spool_files()):,}, unanswered reports: {count_unfinished(site):,}"


def choices_after_restore(site: Site) -> str | None:
    if not (count := count_unfinished(site)):
        return None
    return (
        f"The backup has unanswered reports ({count:,}) that may have gone upstream since it was "
        "taken: run `forward` once with `--after-restore send` to go on sending them, which is "
        "safe only if upstream knows a resend, or with `--after-restore skip` to leave them in "
        "doubt for a person."
    )


def go_on_after_restore(site: Site, *, sends: bool) -> None:
    for path in site.spool_files().values():
        if found := summary_of(path.parent):
            with open_spool(found.folder, str(found.owner)) as spool:
                if sends:
                    spool.suppose_sent()
                else:
                    spool.give_up()
