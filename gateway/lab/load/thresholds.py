"""What a finished run is held to in CI: `--min-rate` and `--baseline`."""

from dataclasses import dataclass

from msgspec.structs import replace

from gateway.lab.load import pace
from gateway.lab.load.baseline import compare, differences
from gateway.lab.load.result import Comparison, Fault, Result


@dataclass(frozen=True, slots=True)
class Thresholds:
    min_rate: float | None
    baseline: Result | None
    max_regression: float  # in percent
    segments: int = 1  # each is held to its share of the rate

    def applied_to(self, result: Result) -> Result:
        """An interrupted run is no pass already, and its figures are of a part."""
        if result.verdict == "interrupted":
            return result
        rate = result.capacity.rate if result.capacity else pace.achieved(result)
        if self.min_rate is not None and rate < self.min_rate / self.segments:
            found = f"{rate:,.1f} {pace.unit(result.plan)} a second"
            share = f"1/{self.segments} of " * (self.segments > 1)
            result = failed(
                result, "low rate", f"{found} is under {share}--min-rate {self.min_rate:,.10g}"
            )
        return self._against(self.baseline, result) if self.baseline else result

    def _against(self, baseline: Result, result: Result) -> Result:
        rows = list(compare(baseline, result, self.max_regression))
        doubts = [
            f"Perhaps by chance, {self._words(row)}. A longer run on a quieter machine would tell."
            for row in rows
            if self._is_within_noise(row)
        ]
        result = replace(result, baseline=rows, notes=[*result.notes, *doubts])
        if worse := [self._words(row) for row in rows if row.regressed]:
            result = failed(result, "regression", *worse)
        else:
            said = (
                f"Nothing is over {self.max_regression:g}% worse than the baseline, beyond noise."
            )
            result = replace(result, summary=f"{result.summary} {said}")
        if others := differences(baseline, result):
            said = f"The baseline ran with another {', '.join(others)}."
            result = replace(result, summary=f"{result.summary} {said}")
        return result

    def _is_within_noise(self, row: Comparison) -> bool:
        if row.regressed or row.now is None or row.baseline is None:
            return False
        worse_by = row.now - row.baseline if row.unit == "ms" else row.baseline - row.now
        return worse_by > row.baseline * self.max_regression / 100

    def _words(self, row: Comparison) -> str:
        if row.now is None or row.baseline is None:
            return f"the {row.name} was not measured in both this run and the baseline"
        return (
            f"the {row.name} is {pace.figure(row.now)} {row.unit} against the baseline's "
            f"{pace.figure(row.baseline)}, which is over {self.max_regression:g}% worse"
        )


def failed(result: Result, kind: str, *reasons: str) -> Result:
    """Add a fault. It leads the verdict unless another does already."""
    said = f"{kind.capitalize()}: {reasons[0]}."
    sentences = (said, result.summary) if result.verdict == "passed" else (result.summary, said)
    return replace(
        result,
        verdict="failed",
        summary=" ".join(sentences),
        faults=[*result.faults, Fault(kind, len(reasons), list(reasons))],
    )
