"""`load-report`."""

from functools import partial
from pathlib import Path

import click

from feedhandler.support.options import RealRange, number_option
from gateway.base.errors import GatewayError
from gateway.cli.load_output import output_options, write_result
from gateway.lab.load import text
from gateway.lab.load.baseline import check_baseline
from gateway.lab.load.comparison import comparison_page, comparison_text
from gateway.lab.load.page import html_report
from gateway.lab.load.result import Result
from gateway.lab.load.saved import plan_of, read_result
from gateway.lab.load.segments.merge import merge
from gateway.lab.load.thresholds import Thresholds

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("load-report")
@click.argument("files", metavar="FILE...", type=_FILE, nargs=-1, required=True)
@click.option("--compare", is_flag=True, help="Set two whole runs side by side, the earlier first.")
@number_option(
    "--max-regression",
    RealRange(0, 10_000),
    None,
    "With --compare, fail if the second run is this much worse, beyond noise.",
    "PERCENT",
)
@output_options
def load_report(
    files: tuple[Path, ...],
    compare: bool,
    max_regression: float | None,
    json_file: Path | None,
    html_file: Path | None,
) -> None:
    """Merge the segments of a load, show a saved run, or compare two.

    Each FILE is what load --json wrote. Exits 1 if a segment is missing, or unless the run (with
    --compare, the second) passed.

    \b
    Example:
      rtrs-gateway load-report segment-*.json --json run.json --html run.html
      rtrs-gateway load-report --compare before.json after.json --html both.html
    """
    for output in filter(None, (json_file, html_file)):
        if output.exists() and any(map(output.samefile, files)):
            raise click.UsageError(f"The report would overwrite {output}: write it elsewhere.")
    if len(set(files)) < len(files):
        raise click.UsageError("A file is named twice: give each once.")
    if max_regression is not None and not compare:
        raise click.UsageError("--max-regression means nothing alone: give --compare too.")
    if compare and len(files) != 2:
        raise click.UsageError("--compare takes two runs: merge the segments of each first.")
    runs = {str(path): read_result(path) for path in files}
    if compare:
        result = _compare(runs, max_regression, json_file, html_file)
    else:
        result, *others = runs.values()
        if others or result.segment:
            result = merge(runs)
        write_result(result, json_file, html_file, html_report, text.summary(result))
    click.get_current_context().exit(result.verdict != "passed")


def _compare(
    runs: dict[str, Result], percent: float | None, json_file: Path | None, html_file: Path | None
) -> Result:
    for name, run in runs.items():
        if run.segment and run.segment.of > 1:
            raise GatewayError(f"{name} is only one segment: merge its run with load-report first.")
    (first, before), (second, after) = runs.items()
    if percent is not None:
        check_baseline(before, first, plan_of(after), capacity=bool(after.capacity))
        after = Thresholds(None, before, percent).applied_to(after)
    page = partial(comparison_page, (first, second), before)
    write_result(after, json_file, html_file, page, comparison_text((first, second), before, after))
    return after
