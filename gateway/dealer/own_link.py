"""For a firm with a link of its own. Each report has the reference that `submit` would give it.

As read, a row that returns to the terms of an earlier file has that row's bytes, and so would pass
for a resend.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

from gateway.dealer.identities import as_submitted
from gateway.reporting import files, reconciling
from gateway.reporting.files import StrPath
from gateway.reporting.reconciling import Reconciled
from gateway.reporting.trace_reports import AnyReport


def write_reports(reports: Sequence[AnyReport], folder: StrPath, password: str = "") -> list[Path]:
    """Write a file for each report, named in sending order. All appear at once, or none."""
    return files.write_reports(as_submitted(reports), folder, password)


def reconcile(reports: Sequence[AnyReport], replies: Iterable[bytes]) -> Reconciled:
    """Give each report its outcome, from the replies that answer it."""
    return reconciling.reconcile(as_submitted(reports), replies)
