"""Lists the tags that some files hold, for a user who has no configuration yet."""

from collections.abc import Callable, Sequence
from pathlib import Path

from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.checks import check_options_apply
from stirsense.historian.options import ReadOptions
from stirsense.historian.recording import sheets_of
from stirsense.historian.report import quoted
from stirsense.historian.vocabulary import QUALITY_WORDS, VALUE_WORDS, remainder, words
from stirsense.historian.wanted import Wanted


def other_labels(
    paths: Sequence[Path], wanted: Wanted, options: ReadOptions, advance: Callable[[int], None]
) -> list[str]:
    """All but the `wanted` lab columns, which must be there. Some may turn out to head no readings."""
    sheets, labels = [], dict[str, None]()
    for path in paths:
        try:
            for sheet in sheets_of(path, wanted, options, advance):
                for _ in sheet.blocks():
                    pass
                sheets.append(sheet)
        except OSError as error:
            raise StirsenseError(f"{path}: {error.strerror or error}") from None
    check_options_apply(sheets, options)
    matches = [
        (match, each.style.label) for s in sheets for each in s.series.values() for match in each.matches
    ]
    found = {match.channel: match for match, _ in sorted(matches, reverse=True)}  # the closest of each
    taken = {label for match, label in matches if match == found[match.channel]}
    for sheet in sheets:
        is_one_tag = sheet.titles[0] in sheet.labels  # its values stand under a word like "Value"
        for label in sheet.labels:
            if label and label not in taken and not (is_one_tag and VALUE_WORDS.intersection(words(label))):
                labels[label] = None
    for want in (each for channel, each in enumerate(wanted.wants) if channel not in found):
        problems = [f"{sheet.report.name}: {sheet.problem}" for sheet in sheets if sheet.problem]
        known = suggestion(want.column, labels)
        raise StirsenseError(
            "\n".join([*problems, f"--lab: there is no column {quoted(want.column)}{known}"])
        )
    return [label for label in labels if not _is_quality_of_another(label, labels)]


def _is_quality_of_another(label: str, labels: dict[str, None]) -> bool:
    return bool(QUALITY_WORDS.intersection(words(label))) and any(
        QUALITY_WORDS.intersection(words(remainder(label, other) or "")) for other in labels
    )
