"""Judges rows and messages one by one, for a caller that has chosen them and decides their fate."""

from collections.abc import Iterator

from gateway.base.errors import GatewayError
from gateway.reference.raw import Notices, RawTable
from gateway.reference.table import Row, parse_table
from gateway.reporting.exports.opening import as_blotter
from gateway.reporting.reading import AnyBlotter, Reader, layout_of
from gateway.reporting.trace_reports import AnyReport

Judged = tuple[Row, AnyReport | None, str | None]  # with its report, or else its faults


class RowReader(Reader):
    """Tables are given to it unmapped. A fault of a whole table raises."""

    def parse(self, table: RawTable) -> Iterator[Row]:
        """Yield each row that is data, at a fraction of the cost of judging it."""
        notices = Notices(skipped=self._notices.skipped)
        blotter = as_blotter(table, self.firm_map, notices)
        return parse_table(blotter, layout_of(blotter.header)[0], notices)

    def judge(self, table: RawTable) -> list[Judged]:
        self._judged: list[Judged] = []
        self._read_table(as_blotter(table, self.firm_map, self._notices))
        return self._judged

    def _take_row(self, row: Row, builder: AnyBlotter, faults: list[str]) -> None:
        built, report = self._build(row, builder, faults), None
        if built and not faults:
            try:
                report = builder.report(row, built)  # type: ignore[arg-type]
            except GatewayError as error:
                faults.append(str(error))
        self._judged.append((row, report, " ".join(faults) or None))

    def judge_message(self, report: AnyReport) -> str | None:
        """Return its faults, if it has any."""
        if report.fault:
            return f"{report.place}: the message cannot be read ({report.fault}); mend it."
        self._take_message(report)
        faults, self._stoppers = self._stoppers, []
        return " ".join(faults) or None

    def notes(self, more: Notices) -> list[str]:
        """Return what was skipped and warned of, with what the caller's own reading found."""
        self._notices.skipped += more.skipped
        self._notices.warnings += more.warnings
        return list(self._notes())
