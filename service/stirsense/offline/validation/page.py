"""The report as one HTML file. It has no script, and asks for nothing outside itself."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape

from stirsense.offline.validation.findings import HEADINGS, INFLUENCE_HEADINGS, Findings, figures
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
    "interval of estimate and lab together, and good is the share at which the estimate was marked good. "
    "The last three columns are the RMS errors of the baselines on the same results: the last result held, "
    "the model with no readings, and that model plus a bias that follows the lab. "
    "If the configuration was fitted to these same data, expect larger errors on new ones."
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
        _table(("sensor", "unit", *HEADINGS), ([s.name, s.uom or "", *figures(s.score)] for s in sensors)),
        _element("p", _KEY, "note"),
        _element("h2", "The equations"),
        *(_element("p", line) for line in diagnosis),
        *_learnt(sensors),
    ]
    for each in sensors:
        if each.score.count:
            parts += _details(each, charts[each.name], runs, shown)
    parts += [_element("h2", "What was read"), "<pre>" + "\n".join(map(_text, sources)) + "</pre></html>\n"]
    return "\n".join(parts)


def _verdict(findings: Findings) -> str:
    tone, headline, details = findings.verdict
    words = _element("h2", f"{findings.name}: {headline}") + _element("p", " ".join(details))
    return f'<section class="verdict {tone}">{words}</section>'


def _learnt(sensors: Sequence[Findings]) -> list[str]:
    parts = [_element("h2", "The tags that matter")]
    parts += (_element("p", each.learnt, "learnt") for each in sensors)
    if rows := [(each.name, *row) for each in sensors for row in each.influence_rows]:
        parts += [_table(("sensor", *INFLUENCE_HEADINGS), rows), _element("p", _INFLUENCE_KEY, "note")]
    return parts


def _details(
    findings: Findings, chart: bytes, runs: Sequence[str], shown: Callable[[float], str]
) -> list[str]:
    def row(record: Record) -> list[str]:
        limit = {1.0: "<", -1.0: ">"}.get(record.result.side, "")
        numbers = f"{limit}{record.result.value:.5g}", f"{record.estimate:.4g}", f"{record.error:+.3g}"
        return [shown(record.time), *numbers, "yes" if record.is_good else "no"]

    measures = findings.sensor.measures
    about = _text(f"Trend, residuals over time and parity plot of {findings.name}")
    parts = [
        _element("h2", findings.name + (f", which measures {measures}" if measures else "")),
        f'<img alt="{about}" src="data:image/svg+xml;base64,{b64encode(chart).decode()}">',
    ]
    if (count := len(findings.points)) < findings.score.count:
        thinned = f"The plots show {count:,} of the results: evenly spaced ones, and the largest errors."
        parts.append(_element("p", thinned, "note"))
    if runs:
        rows = ([run, *figures(findings.by_run.get(run) or Score())] for run in runs)
        parts += [_element("h3", "Each run"), _table(("run", *HEADINGS), rows)]
    headings = "sample drawn at", "result", "estimate", "error", "marked good"
    return [
        *parts,
        _element("h3", "Largest errors"),
        _table(headings, map(row, findings.worst[:_WORST_LISTED])),
    ]


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(_element("th", each) for each in headings)
    body = "\n".join(f"<tr>{''.join(_element('td', cell) for cell in row)}</tr>" for row in rows)
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'


def _element(tag: str, text: str, kind: str | None = None) -> str:
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{_text(text)}</{tag}>"


def _text(text: str) -> str:
    return escape(printable(text))
