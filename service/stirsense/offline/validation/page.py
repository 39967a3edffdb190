"""The report as one HTML file. It has no script, and asks for nothing outside itself."""

import re
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape

from stirsense.offline.validation.findings import Findings, comparison, figures, influences, scores_of, spans
from stirsense.offline.validation.model_record import CONSTANT_HEADINGS, ModelRecord
from stirsense.scoring.scores import Record, Score
from stirsense.wording import printable

_WORST_LISTED = 5
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.2rem; margin-top: 2rem }
h3 { font-size: 1rem; margin-bottom: .3rem }
h2, h3 { break-after: avoid } img, tr, .verdict { break-inside: avoid }
.verdict { border-left: 6px solid; padding: .1rem 1rem; margin: .8rem 0; background: #f6f6f6 }
.verdict h2 { margin: .5rem 0 0; font-size: 1.1rem } .verdict p { margin: .3rem 0 .6rem }
.good { border-color: #2e7d32 } .unsure { border-color: #d98a00 } .bad { border-color: #c0201c }
.warning { border-left: 6px solid #d98a00; padding-left: 1rem }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; overflow-wrap: normal }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
img { width: 100% } .note { color: #555; font-size: .9rem } pre { white-space: pre-wrap; font-size: .8rem }
"""
_KEY = (
    "Each result is compared with the estimate for the time at which its sample was drawn, made before the "
    "result was known. Bias is estimate minus result. Coverage is the share of results inside the 95% "
    "interval of estimate and lab together, and good is the share at which the estimate was marked good."
)
_COMPARISON_KEY = (
    "RMS errors on the results that all could predict, which leaves out those drawn before any was known in "
    "their run. The baselines are the last result held; where there are equations, those with no readings, "
    "and those plus a bias that follows the lab; and a PLS regression on the present tags, with such a bias."
)
_SPAN_KEY = (
    "It learns as results come, so the spans may overlap: each result was scored before it was taught. "
    "If the file's constants were fitted to these same data, expect larger errors on new ones."
)
_INFLUENCE_KEY = (
    "As learnt by the end of the data. An effect is the standard deviation of what the tag adds to the "
    "estimate, and is negative if the estimate falls as the tag rises. A tag that only moves with the true "
    "cause may be named in its place."
)


def render(
    unit: str,
    sensors: Sequence[Findings],
    charts: Mapping[str, bytes],
    runs: Sequence[str],
    model: ModelRecord,
    diagnosis: Sequence[str],
    sources: Sequence[str],
    shown: Callable[[float], str],
) -> str:
    title = f"Validation of {unit}"
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _element("title", title),
        f"<style>{_STYLE}</style>",
        _element("h1", title),
        *map(_verdict, sensors),
        *(_element("p", line, "warning") for line in sources if line.startswith("Warning:")),
        _table(figures(scores_of(sensors))),
        _element("p", _KEY, "note"),
        _table(comparison(scores_of(sensors))),
        _element("p", _COMPARISON_KEY, "note"),
        *_learnt(sensors),
    ]
    for each in sensors:
        if each.score.count:
            parts += _details(each, charts[each.name], runs, shown)
    parts += [_element("h2", "The model"), *(_element("p", line) for line in (model.summary, *diagnosis))]
    parts += [_table([CONSTANT_HEADINGS, *model.constants])] if model.constants else []
    parts += ["<pre>" + "\n".join(map(_text, model.text.expandtabs(4).split("\n"))) + "</pre>"]
    parts += [_element("h2", "What it was taught and scored on"), _table(spans(sensors, shown))]
    parts += [_element("p", _SPAN_KEY, "note")]
    parts += [_element("h2", "What was read"), "<pre>" + "\n".join(map(_text, sources)) + "</pre></html>\n"]
    return "\n".join(parts)


def _verdict(findings: Findings) -> str:
    tone, headline, details = findings.verdict
    paragraphs = (re.sub(r"`([^`]+)`", r"<code>\1</code>", _element("p", each)) for each in details)
    words = _element("h2", f"{findings.name}: {headline}") + "".join(paragraphs)
    return f'<section class="verdict {tone}">{words}</section>'


def _learnt(sensors: Sequence[Findings]) -> list[str]:
    parts = [_element("h2", "The tags that matter")]
    parts += (_element("p", each.learnt, "learnt") for each in sensors)
    if rows := influences(sensors):
        parts += [_table(rows), _element("p", _INFLUENCE_KEY, "note")]
    return parts


def _details(
    findings: Findings, chart: bytes, runs: Sequence[str], shown: Callable[[float], str]
) -> list[str]:
    def row(record: Record) -> list[str]:
        limit = {1.0: "<", -1.0: ">"}.get(record.result.side, "")
        numbers = f"{limit}{record.result.value:.5g}", f"{record.estimate:.4g}", f"{record.error:+.3g}"
        return [
            shown(record.time),
            *numbers,
            *("yes" if each else "no" for each in (record.is_good, record.is_slip)),
        ]

    measures, uom = findings.sensor.measures, f", in {findings.uom}" if findings.uom else ""
    about = _text(f"Trend, residuals over time and parity plot of {findings.name}")
    parts = [
        _element("h2", findings.name + (f", which measures {measures}" if measures else "") + uom),
        f'<img alt="{about}" src="data:image/svg+xml;base64,{b64encode(chart).decode()}">',
    ]
    if (count := len(findings.points)) < findings.score.count:
        thinned = f"The plots show {count:,} of the results: evenly spaced ones, and the largest errors."
        parts.append(_element("p", thinned, "note"))
    if runs:
        scores = {run: findings.by_run.get(run) or Score() for run in runs}
        rows = ((*own, *others[1:]) for own, others in zip(figures(scores), comparison(scores), strict=True))
        parts += [_element("h3", "Each run"), _table(rows)]
    headings = "sample drawn at", "result", "estimate", "error", "marked good", "likely slip"
    worst = [*findings.slips, *[each for each in findings.worst if not each.is_slip][:_WORST_LISTED]]
    worst.sort(key=lambda each: -abs(each.error))
    return [*parts, _element("h3", "Largest errors"), _table([headings, *map(row, worst)])]


def _table(table: Iterable[Sequence[str]]) -> str:
    headings, *rows = table
    head = "".join(_element("th", each) for each in headings)
    body = "\n".join(f"<tr>{''.join(_element('td', cell) for cell in row)}</tr>" for row in rows)
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'


def _element(tag: str, text: str, kind: str | None = None) -> str:
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{_text(text)}</{tag}>"


def _text(text: str) -> str:
    return escape(printable(text))
