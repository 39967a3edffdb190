"""A fit in words and one table."""

from collections.abc import Sequence

from stirsense.historian.report import counted
from stirsense.offline.fitting.fit import Finding, Fit
from stirsense.offline.fitting.rewriting import number_text


def describe(fit: Fit) -> list[str]:
    rows = [("", "before", "fitted", "standard error", "new sd", ""), *map(_row, fit.findings)]
    lines = [
        f"Left out {counted(n, f'{cause} reading')} of {key}" for (key, cause), n in fit.left_out.items()
    ]
    lines += ["", *_aligned(rows), ""]
    scores = [
        (f"{title} ({counted(count, 'sample')})", f"{before:.4g}", f"{after:.4g}", "")
        for title, count, before, after in zip(
            ("fitted", "held out"), fit.counts, fit.before, fit.after, strict=True
        )
    ]
    lines += [
        *_aligned([("Score: log-likelihood a sample, higher is better", "before", "after", ""), *scores]),
        "",
    ]
    for group in fit.indistinct:
        lines.append(
            f"Warning: these data cannot tell {', '.join(group[:-1])} and {group[-1]} apart, so hidden "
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
    if fit.after.held_out < fit.before.held_out - 0.02:
        lines.append(
            "Warning: the fit is worse on the data held out. The plant may have changed, or the model is "
            "wrong."
        )
    if not fit.converged:
        lines.append("Warning: the search stopped before it had settled. Run it again from the new file.")
    return lines


def _moved_far(finding: Finding) -> bool:
    unknown = finding.unknown
    return unknown.kind == "parameter" and abs(finding.value - unknown.guess) > 5 * unknown.guess_sd


def _row(finding: Finding) -> tuple[str, ...]:
    unknown = finding.unknown
    new_sd = number_text(finding.online_sd) if unknown.kind == "parameter" else ""
    remark = "at its limit" if finding.at_limit else "" if finding.determined else "the data say little"
    error = number_text(float(f"{finding.error:.2g}"))
    return unknown.name, number_text(unknown.guess), number_text(finding.value), error, new_sd, remark


def _aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, middle, widths[1:]), last]).rstrip()
        for first, *middle, last in rows
    ]
