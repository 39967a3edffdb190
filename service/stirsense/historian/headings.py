"""What a file says that may be a column's unit of measure."""

import re
from collections.abc import Iterator, Sequence

from stirsense.historian.extraction import Extraction
from stirsense.historian.report import quoted
from stirsense.historian.wanted import Want

_AT_THE_END = re.compile(
    r"(?:\[([^\[\]]+)\]|\(((?:[^()]|\([^()]*\))+)\)|\{([^{}]+)\}|(?:,| /| in) (\S+)| (°\w))$"
)
_OTHER_WORDS = ("in", "min", "1")  # as in "T (in)"


def stated_uoms(wants: Sequence[Want], sheets: Sequence[Extraction]) -> Iterator[tuple[str, str, str]]:
    """The key of an input or a sensor, the column, and a text. It may be in the label, below or beside it,
    or after each number."""
    for sheet in sheets:
        for series in sheet.series.values():
            label, *others = filter(None, (*series.parts, *series.headings))
            texts = [each for each in others[-1:] if not sheet.wanted.match(each)]
            for each in (label, *others):
                if found := _AT_THE_END.search(each[-60:]):
                    texts.append(found[found.lastindex or 0].strip())
            for text in (each for each in (*texts, series.style.unit) if each and each not in _OTHER_WORDS):
                for channel in (each for each in series.channels if each < len(wants)):
                    yield wants[channel].key, f"the column {quoted(series.style.label)}", text
