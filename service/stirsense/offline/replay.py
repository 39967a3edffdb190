"""Runs an estimator over a recording and writes what it would have published."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Result
from stirsense.estimation.estimator import Estimator
from stirsense.historian.output import EstimateWriter, replacing
from stirsense.historian.recording import ReadOptions
from stirsense.historian.report import counted
from stirsense.offline.console import progress, read_aloud, say
from stirsense.offline.trace import Trace

_PLOT_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_REASONS_SAMPLED_A_CHUNK = 200


def replay_files(
    estimator: Estimator, paths: Sequence[Path], options: ReadOptions, output: Path, plot: Path | None = None
) -> None:
    plot_format = plot.suffix[1:].lower() if plot else ""
    if plot and plot_format not in _PLOT_FORMATS:
        raise StirsenseError(f"{plot}: a plot's name must end in .png, .svg or .pdf")
    if output.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise StirsenseError(
            f"{output}: the output is CSV, which any spreadsheet opens; end its name in .csv"
        )
    tally = _Tally()
    with ExitStack() as stack:
        # Opened first, so that a wrong folder shows before a long run and not after it.
        picture = stack.enter_context(replacing(plot)) if plot else None
        with replacing(output) as file, read_aloud(paths, estimator.config, options) as recording:
            precision = ("us" if recording.needs_microseconds else "ms") if recording.has_dates else None
            writer = EstimateWriter(file, estimator.layout.names, precision)
            trace = Trace(estimator, recording.start, recording.end) if plot else None
            with progress("Replaying", recording.cell_count) as advance:
                for chunk in recording.chunks():
                    result = estimator.run(chunk.times, chunk.readings)
                    writer.write(result)
                    tally.add(result)
                    if trace:
                        trace.add(result)
                    advance(chunk.cell_count)
        say(
            [
                *recording.describe_merge(),
                f"Wrote {output}: {counted(tally.qualities.total(), 'row')}",
                *tally.lines(),
            ]
        )
        if picture and trace:
            from stirsense.offline.replay_plot import draw

            draw(trace, recording.has_dates or recording.start > 1e9, picture, plot_format)
    if plot:
        say([f"Drew {plot}"])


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
            + ", ".join(f"{name} {_share(count, total)}" for name, count in counts.most_common())
            for title, counts in (("observer", self._observers), ("quality", self.qualities))
        ]
        return lines + [
            f"    {_share(count, total)}: {reason}" for reason, count in self._reasons.most_common(3)
        ]


def _share(count: int, total: int) -> str:
    """Never rounded to none or to all."""
    share = count / total
    if share < 0.001:
        return "under 0.1%"
    if share > 0.999:
        return "100%" if count >= total else "over 99.9%"
    return f"{share:.1%}"
