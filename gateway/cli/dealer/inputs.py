"""The files that `check`, `build` and `submit` read, and the rows of them that are rejected."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from feedhandler.support.options import file_option, number_option, together
from gateway.cli.dealer.common import tell
from gateway.dealer import GatewayError, Outcome, Status
from gateway.reporting.exports.map_file import read_map
from gateway.reporting.reading import MAX_REPORTS, Reader
from gateway.reporting.rejects import Place, Rejects
from gateway.reporting.trace_reports import AnyReport
from gateway.reporting.warnings import Doubts
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.state import StoredState

input_options = together(
    file_option("--map", "map_file", help="Your own headings and codes. `map` drafts one."),
    click.option(
        "--rejects",
        type=click.Path(dir_okay=False, path_type=Path),
        help="Go on with the good rows, and write the others to this CSV file.",
    ),
    click.option("--strict", is_flag=True, help="Make each warning a fault of its row."),
    number_option(
        "--max-reports",
        click.IntRange(1),
        MAX_REPORTS,
        "The most in one file. Its limit of 200 MB rises in proportion.",
    ),
    click.option(
        "--new-reference",
        is_flag=True,
        help="Have each report decided afresh, under a new SEME. For TRACE, only each refused one.",
    ),
)


@dataclass
class Input:
    reports: list[AnyReport]
    outcomes: Sequence[Outcome] = ()

    def sent(self, outcomes: Sequence[Outcome]) -> None:
        self.outcomes = outcomes

    def done(self) -> set[Place]:
        """Return which rows need no file of rejects to keep them any more."""
        undone = (Status.REFUSED, Status.UNANSWERED)
        taken = {one.report.reference for one in self.outcomes if one.status not in undone}
        return {(one.source, one.line) for one in self.reports if one.reference in taken}


@contextmanager
def read_input(files: Sequence[Path], options: dict[str, Any]) -> Iterator[Input]:
    """Take the input options from `options`. On leaving, write any rejects, and exit 1 for them."""
    map_file, path = options.pop("map_file", None), options.pop("rejects", None)
    strict, most = options.pop("strict", False), options.pop("max_reports", MAX_REPORTS)
    new_reference = options.pop("new_reference", False)
    rejects = _rejects(path, files) if path else None
    firm_map = read_map(map_file) if map_file else None
    with doubts_at(options.get("site")) as doubts:
        reports = Reader(tell, firm_map, strict, most, doubts, rejects).read(files)
    del doubts  # which holds each X-REF again
    given = Input([one.with_new_reference() for one in reports] if new_reference else reports)
    try:
        if files and not reports:
            if rejects and rejects.count:
                raise GatewayError("Every row was rejected: mend them, and send them again.")
            names = ", ".join(map(str, files))
            raise GatewayError(f"There is no report in {names}: check the export.")
        yield given
    finally:
        if rejects:
            rejects.write(given.done(), tell)
    if rejects and rejects.count:
        raise SystemExit(1)


def _rejects(path: Path, files: Sequence[Path]) -> Rejects:
    problem = None
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods", ".gz"):
        problem = "rejects are written as CSV: give a name that ends in .csv."
    elif not path.parent.is_dir():
        problem = f"there is no folder {path.parent}: make it first."
    elif path.exists() and not path.is_file():
        problem = f"{path} is not a file, so it would not keep the rows: name one."
    elif any(path.parent.samefile(one) for one in files):
        problem = f"the next run would read {path} along with its folder: name one elsewhere."
    if problem:
        raise click.BadParameter(problem, param_hint="--rejects")
    return Rejects(path)


@contextmanager
def doubts_at(site: Path | None) -> Iterator[Doubts]:
    if site is None:
        yield Doubts()
        return
    folder = Site.existing(site)
    with closing(database.open_for_reading(folder.store_file)) as store:
        yield Doubts(StoredState(store), folder.settings().policy().calendar)
