"""Runs an estimator over a recording and writes what it would have published, or knows in hindsight."""

import time
import warnings
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Floats, Result
from stirsense.estimation.estimator import Estimator
from stirsense.historian.options import ReadOptions
from stirsense.historian.output import EstimateWriter, replacing
from stirsense.historian.recording import Recording
from stirsense.offline.console import counting, open_and_report, progress, say
from stirsense.offline.diagnosis import Diagnosis
from stirsense.offline.smoother import Smoother, open_smoother
from stirsense.offline.trace import Trace
from stirsense.store.warm_start import holding_store
from stirsense.wording import counted, share

_PLOT_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_REASONS_SAMPLED_A_CHUNK = 200


def replay_files(
    estimator: Estimator,
    paths: Sequence[Path],
    options: ReadOptions,
    output: Path,
    plot: Path | None = None,
    smooth: bool = False,
    store: Path | None = None,
    overwrite: bool = False,
) -> None:
    """With a `store`, the estimator is left there once the output is whole."""
    plot_format = plot.suffix[1:].lower() if plot else ""
    if plot and plot_format not in _PLOT_FORMATS:
        raise StirsenseError(f"{plot}: a plot's name must end in .png, .svg or .pdf")
    if output.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise StirsenseError(
            f"{output}: the output is CSV, which any spreadsheet opens; end its name in .csv"
        )
    tally, diagnosis = _Tally(), Diagnosis(estimator.layout)
    with ExitStack() as stack:
        # Opened first, so that a wrong folder shows before a long run and not after it.
        picture = stack.enter_context(replacing(plot)) if plot else None
        smoother = stack.enter_context(open_smoother(estimator)) if smooth else None
        save = stack.enter_context(holding_store(store, estimator, overwrite)) if store else None
        with replacing(output) as file, open_and_report(paths, estimator.config, options) as recording:
            if save and recording.end > time.time():
                raise StirsenseError(
                    f"--to-store: the last row, {recording.shown(recording.end)}, is in the future, and the "
                    "service could not go on from there; give the files' --timezone, or an --end"
                )
            precision = ("us" if recording.needs_microseconds else "ms") if recording.has_dates else None
            writer = EstimateWriter(file, estimator.layout.names, precision, estimator.layout.has_runs)
            trace = Trace(estimator, recording.start, recording.end) if plot else None
            results = _smoothed(smoother, recording) if smoother else _filtered(estimator, recording)
            for result, own_times in stack.enter_context(closing(results)):
                writer.write(result, own_times)
                tally.add(result)
                diagnosis.add(result)
                if trace:
                    trace.add(result)
        say(
            [
                *recording.describe_merge(),
                f"Wrote {output}: {counted(tally.qualities.total(), 'row')}{', smoothed' if smooth else ''}",
                *tally.lines(),
                *(f"  {title}: {text}" for title, text in diagnosis.summary().items()),
            ]
        )
        if save:
            save()
            say([f"Saved what was learnt in {store}. `stirsense serve` goes on from there."])
        if picture and trace:
            from stirsense.offline.replay_plot import draw

            title = estimator.layout.unit + (", in hindsight" if smooth else "")
            with warnings.catch_warnings(record=True) as caught:
                warnings.filterwarnings("always", "Glyph .* missing")
                draw(trace, recording, title, picture, plot_format)
            if any("Glyph" in str(each.message) for each in caught):
                say(["Warning: the plot's font lacks some letters of its labels; a .svg plot shows them"])
    if plot:
        say([f"Drew {plot}"])


def _filtered(estimator: Estimator, recording: Recording) -> Generator[tuple[Result, Floats], None, None]:
    with progress("Replaying", recording.cell_count) as advance:
        for chunk in counting(recording, advance):
            yield estimator.run(chunk.times, chunk.readings), chunk.own_times


def _smoothed(smoother: Smoother, recording: Recording) -> Generator[tuple[Result, Floats], None, None]:
    with progress("Replaying", recording.cell_count) as advance:
        for chunk in counting(recording, advance):
            smoother.add(chunk.times, chunk.readings, chunk.own_times)
    with progress("Smoothing", smoother.count) as advance:
        smoother.go_back(advance)
    yield from smoother.results()


class _Tally:
    def __init__(self) -> None:
        self.qualities: Counter[str] = Counter()
        self._observers: Counter[str] = Counter()
        self._reasons: Counter[str] = Counter()

    def add(self, result: Result) -> None:
        self.qualities.update(result.quality.tolist())
        self._observers.update(result.observer.tolist())
        doubtful = np.flatnonzero(result.quality != "good")
        stride = len(doubtful) // _REASONS_SAMPLED_A_CHUNK + 1
        for index in doubtful[::stride].tolist():
            if (reason := result[index].reason or "") in self._reasons or len(self._reasons) < 1000:
                self._reasons[reason] += stride

    def lines(self) -> list[str]:
        total = self.qualities.total()
        lines = [
            f"  {title}: "
            + ", ".join(f"{name} {share(count, total)}" for name, count in counts.most_common())
            for title, counts in (("observer", self._observers), ("quality", self.qualities))
        ]
        return lines + [
            f"    {share(count, total)}: {reason}" for reason, count in self._reasons.most_common(3)
        ]
