"""A fit in words and one table."""

from collections.abc import Callable

import numpy as np

from stirsense.offline.fitting.findings import Finding
from stirsense.offline.fitting.fit import Fit
from stirsense.offline.fitting.judgement import stretches
from stirsense.offline.fitting.rewriting import number_text
from stirsense.offline.fitting.samples import Mask, Samples
from stirsense.offline.fitting.undefined import CAUSE_NAME
from stirsense.wording import aligned, counted, listed, significant

_MOST_LISTED = 20  # stretches, for each sensor and cause


def describe(fit: Fit, samples: Samples, shown: Callable[[float], str]) -> list[str]:
    """`shown` gives a time as the files have it."""
    rows = [("", "before", "fitted", "standard error", "new sd", ""), *map(_row, fit.findings)]
    lines = []
    for (key, cause), count in fit.left_out.items():
        lines.append(f"Left out {counted(count, f'{cause} reading')} of {key}")
        lines.append(_times_of(samples, key, fit.judgement.faults[key, cause], shown))
        if cause == CAUSE_NAME:
            lines.append(
                f"  The model cannot be computed with these. Give {key} a `range`, or guard its term."
            )
    for key, values in fit.judgement.softened.items():
        where = np.isfinite(values)
        lines.append(
            f"Gave less weight to {counted(int(where.sum()), 'result')} of {key} that nothing bore out"
        )
        lines.append(_times_of(samples, key, where, shown))
    lines += ["", *aligned(rows, right=range(1, 5)), ""]
    scores = [("Score: log-likelihood a sample, higher is better", "before", "after")]
    scores += [
        (f"{title} ({counted(count, 'sample')})", f"{before:.4g}", f"{after:.4g}")
        for title, count, before, after in zip(
            ("fitted", "held out"), fit.counts, fit.before, fit.after, strict=True
        )
    ]
    lines += [*aligned(scores, right=(1, 2)), "", *_validation(fit)]
    for group in fit.indistinct:
        lines.append(
            f"Warning: these data cannot tell {listed(group)} apart, so hidden "
            "states may be off although the readings fit. Fix one with sd = 0, or add data from other "
            "operating points."
        )
    far = [each.unknown.name for each in fit.findings if _moved_far(each)]
    if far:
        lines.append(
            f"Warning: {', '.join(far)} moved by more than 5 times the `sd`. Check equations and units."
        )
    for each in fit.findings:
        if each.unknown.kind == "sensor" and each.value < each.unknown.guess / 20:
            lines.append(
                f"Warning: {each.unknown.name} fell more than 20 times. If the export is interpolated or "
                "averaged, live readings are noisier than that: keep the old value, or export raw ones."
            )
    if fit.interrupted:
        return [
            *lines,
            "Warning: stopped by Ctrl-C. These are the best values so far, and were not validated.",
        ]
    if fit.changes and not fit.converged:
        lines.append("Warning: the search stopped before it had settled. Run it again from the new file.")
    return [*lines, _decision(fit)]


def _times_of(samples: Samples, key: str, where: Mask, shown: Callable[[float], str]) -> str:
    """Readings in a row are one stretch."""
    places = np.flatnonzero(~np.isnan(samples.readings[key]))
    ends, texts = stretches(where[places]), []
    for first, last in ((places[start], places[stop - 1]) for start, stop in ends[:_MOST_LISTED]):
        more = f" to {shown(samples.times[last])}" if last > first else f" ({samples.readings[key][first]:g})"
        texts.append(shown(samples.times[first]) + more)
    rest = len(ends) - len(texts)
    return f"  at {'; '.join(texts)}" + (f"; and {rest:,} more" if rest else "")


def _validation(fit: Fit) -> list[str]:
    held = (
        f"runs {', '.join(fit.held_runs[:_MOST_LISTED])}" if fit.held_runs else "the last quarter of the data"
    )
    held += ", ..." * (len(fit.held_runs) > _MOST_LISTED)
    if not fit.decision.validation:
        absent = "It has no lab or analyser result, so nothing shows how good the hidden states are."
        return [f"Held out: {held}. {absent * bool(fit.changes and not fit.interrupted)}".rstrip(), ""]
    rows = [("Validation", "results", "RMS error", "coverage", "good", "last result")]
    for name, (before, after) in fit.decision.validation.items():
        for title, each in (("before", before), ("after", after)):
            error, last = (
                f"{rms:.3g}" if rms is not None else "-"
                for rms in (each.rms, before.baselines["last_result"])
            )
            shares = f"{each.coverage:.0%}", f"{each.good:.0%}"
            rows.append((f"{name}, {title}", str(each.count), error, *shares, last))
    return [f"Held out: {held}.", *aligned(rows, right=range(1, 6)), ""]


def _decision(fit: Fit) -> str:
    choice, reason, _ = fit.decision
    if choice is None:
        return f"No change is borne out, so the new file keeps your numbers: {reason}."
    what = "the fitted numbers" if choice == "all" else f"the fitted {choice}, and keeps your other numbers"
    return f"The new file has {what}: {reason}."


def _moved_far(finding: Finding) -> bool:
    unknown = finding.unknown
    return unknown.kind == "parameter" and abs(finding.value - unknown.guess) > 5 * unknown.guess_sd


def _row(finding: Finding) -> tuple[str, ...]:
    unknown = finding.unknown
    new_sd = number_text(finding.online_sd) if unknown.kind == "parameter" else ""
    weak = "the data say little" if finding.value == unknown.guess else "roughly"
    remark = "at its limit" if finding.at_limit else "" if finding.determined else weak
    error = number_text(significant(finding.error, 2))
    return unknown.name, number_text(unknown.guess), number_text(finding.value), error, new_sd, remark
