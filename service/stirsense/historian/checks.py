"""Whether the files have what the unit and the options ask for."""

from itertools import islice

from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.extraction import Extraction
from stirsense.historian.options import ReadOptions
from stirsense.historian.report import quoted
from stirsense.historian.vocabulary import names_batch
from stirsense.historian.wanted import Wanted

_MOST_NOTED = 8


def check_options_apply(sheets: list[Extraction], options: ReadOptions) -> None:
    """Each holds for the files that it fits, since a lab's sheet is seldom laid out like the export."""
    titles = [sheet.titles[0] for sheet in sheets if len(sheet.titles) > 1]
    for name in options.sheets:
        if name not in titles:
            known = suggestion(name, titles)
            raise StirsenseError(f"--sheet: no workbook has a sheet {quoted(name)} with rows in it{known}")
    if options.header_row and not any(sheet.header_line for sheet in sheets):
        raise StirsenseError(f"--header-row: row {options.header_row} names no time, input or sensor")
    styles = [style for sheet in sheets for style in sheet.times.values()]
    if styles and options.time_column and not any(style.columns.is_stated for style in styles):
        known = suggestion(options.time_column, (style.columns.label for style in styles))
        raise StirsenseError(f"--time-column: there is no column {quoted(options.time_column)}{known}")
    if styles and options.row_period and not any(style.columns.counts_rows for style in styles):
        raise StirsenseError(
            f"--row-period: the files have the time column {quoted(styles[0].columns.label)}"
        )
    if styles and options.reported and not any(sheet.has_reported for sheet in sheets):
        raise StirsenseError(f"--reported: there is no column {quoted(options.reported)} beside any readings")
    if styles and options.time_format and not any(style.form for style in styles):
        raise StirsenseError(
            f"--time-format: {quoted(options.time_format)} does not fit {quoted(styles[0].example)} in "
            f"{quoted(styles[0].columns.label)}"
        )


def check_columns(sheets: list[Extraction], wanted: Wanted) -> None:
    found = {channel for sheet in sheets for channel in sheet.channels}
    missing = [
        want for k, want in enumerate(wanted.wants) if k not in found and not (want.optional and found)
    ]
    # A recording of one batch needs no id, but one under another name must not be passed over.
    if not any(names_batch(label) for sheet in sheets for label in sheet.labels if not wanted.match(label)):
        missing = [want for want in missing if want in wanted.sources]
    problems = [f"{sheet.report.name}: {sheet.problem}" for sheet in sheets if sheet.problem]
    if not wanted.sources:
        raise StirsenseError("the unit has no sensor and no measured input, so there is nothing to read")
    if not missing:
        return
    if len(problems) < len(sheets) or not sheets:
        names = ", ".join(sheet.report.name for sheet in sheets[:5]) + (", ..." if len(sheets) > 5 else "")
        labels = dict.fromkeys(
            label for sheet in sheets for label in sheet.labels if label and not wanted.match(label)
        )
        for want in missing[:10]:
            kind, otherwise = ("input", "give it a `value`") if want.is_input else ("sensor", "remove it")
            is_id = want not in wanted.sources
            what, key = ("the batch id", "run.id") if is_id else (f"{kind} {want.key}", f"{kind}s.{want.key}")
            hint = suggestion(want.column, labels, "unused")
            problems.append(f"{names}: no column or tag {quoted(want.column)} for {what}{hint}")
        problems.append(
            f'Set {key}.column = "its name in the file", add the file that has it, or {otherwise}. '
            "If the header was not found, give --header-row."
        )
        if any("no header" in fact for sheet in sheets for fact in sheet.report.facts):
            problems.append('A file has no header: name its columns in a first line, or by number, like "2".')
    raise StirsenseError("\n".join(problems))


def doubts_about_vessels(sheets: list[Extraction]) -> list[str]:
    return [f"Warning: {sheet.report.name}: {each}" for sheet in sheets for each in sheet.groupings.doubts()]


def doubts_about_columns(sheets: list[Extraction]) -> list[str]:
    lines = []
    for sheet in sheets:
        doubts = [*sheet.doubts, *islice(sheet.statuses.doubts(sheet.qualities), 5)]
        if sheet.guessed_id:
            doubts.append(
                f"its code page is not known, and was guessed to be Windows-1252; if the batch id "
                f"{quoted(sheet.guessed_id)} is garbled, save the file as UTF-8"
            )
        if sheet.channels:
            lines += [f"Warning: {sheet.report.name}: {each}" for each in doubts]
    return lines


def notes_on_columns(sheet: Extraction) -> list[str]:
    """No list of words knows every product's name for a vessel or a fault, so the user is shown them all."""
    warned = " ".join([*doubts_about_vessels([sheet]), *doubts_about_columns([sheet])])
    shown = [
        f"{quoted(label)} ({', '.join(map(quoted, entries[:3]))}{', ...' * (len(entries) > 3)})"
        for label, entries in sheet.statuses.varying().items()
        if quoted(label) not in warned
    ]
    if not shown:
        return []
    more = f" and {len(shown) - _MOST_NOTED} more" * (len(shown) > _MOST_NOTED)
    return [
        f"  not read: {', '.join(shown[:_MOST_NOTED])}{more}; give one that names the vessel as `run.id`, "
        "and make one that marks bad readings a quality column"
    ]
