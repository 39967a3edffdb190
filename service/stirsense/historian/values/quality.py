"""Tells good readings from bad by a quality column, whose codes differ from product to product."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from stirsense.errors import StirsenseError
from stirsense.historian.report import SheetReport, quoted
from stirsense.historian.vocabulary import tidy, words

BAD_WORD = re.compile(
    r"(?i)(?<![a-z])(bad|uncertain|questionable|suspect|invalid|doubtful|fail|fault|err|stale|timeout"
    r"|timed out|no ?data|not? ?(?:ok|good|valid|connected)|offline|out of serv|scan off|shutdown|reject"
    r"|(?:over|under) ?range|schlecht|unsicher|ungültig|fehler|gestört|mauvais|incertain|malo|mala"
    r"|cancel|void|delet|discard|withdrawn|storn|verworfen|annul)"
)
_GOOD_WORD = re.compile(r"(?i)(good|ok|valid|normal|gut|gültig|bon|buen|buon|bom|boa|goed|g$)")
# Unlike "Good", these do not make other words bad: "Complete" may stand beside a batch's "Running".
APPROVAL = re.compile(
    r"(?i)approved|authori[sz]ed|released|completed?|final|accepted|verified|reviewed|reported|freigegeben"
)
OPC_WORD = re.compile(r"\s*(?i:good|bad|uncertain)(?![a-z])")
_FACTORYTALK_FLAGS = {"D", "E", "S", "U"}  # disabled, error, stale, uninitialised; blank is good
MOST_CODES = 12  # with more, a column is a measurement or free text
USUAL_SHARE = 0.75  # of the rows; an entry that has it is taken to mean good
_MOST_ENTRIES = 1000
_UA_UNCERTAIN = 0x40000000
_DA_GOOD = range(192, 256)


@lru_cache(_MOST_ENTRIES)
def code_of(cell: str) -> int | None:
    text = tidy(cell[:100]).casefold()
    if text in ("true", "false", "wahr", "falsch", "yes", "no"):
        return int(text in ("true", "wahr", "yes"))
    if re.fullmatch(r"0x[0-9a-f]+", text):
        return int(text, 16)
    whole = re.fullmatch(r"(-?\d+)([.,]0*)?", text)
    return int(whole[1]) % 2**32 if whole else None


def says_good(text: str) -> bool:
    return bool(_GOOD_WORD.match(text) or re.match(r"(?i)no (error|fault)|\d+\W+good", text))


def bad_opc_codes(cells: Sequence[str]) -> list[str] | None:
    """Those that are not good, or None if they are no qualities, like a measurement that passes 192."""
    codes = {cell: code for cell in dict.fromkeys(cells) if (code := code_of(cell)) is not None}
    if not codes or len(codes) < len({*cells}):
        return None
    if 192 in codes.values() and {*codes.values()} <= {*range(0, 36, 4), *range(64, 92, 4), 192, 216}:
        return [cell for cell, code in codes.items() if code not in _DA_GOOD]
    bad = [cell for cell, code in codes.items() if _UA_UNCERTAIN <= code < 0xC0000000]
    return bad if bad and not any(code % 2**16 for code in codes.values()) else None


@dataclass
class QualityStyle:
    """The quality columns of one sheet that share a name. `observe` sees all before `settle_qualities`."""

    label: str
    whole_row: bool
    """A lone "status" beside many values may be the batch's, so only what is clearly bad counts."""
    _seen: Counter[str] = field(default_factory=Counter)
    _good_code: Callable[[int], bool] = lambda code: True
    _says_good: bool = False
    _knows_codes: bool = False

    def observe(self, cells: Sequence[str]) -> None:
        if len(self._seen) < _MOST_ENTRIES:
            self._seen.update(cells)

    def _settle(self, report: SheetReport) -> bool:
        """False if its codes could mean either."""
        texts = {*map(tidy, self._seen)}
        is_flagged = "" in texts and texts <= {"", *_FACTORYTALK_FLAGS}
        self._says_good = not self.whole_row and (is_flagged or any(map(_GOOD_WORD.match, texts)))
        codes: Counter[int] = Counter()
        for cell, count in self._seen.items():
            if (code := code_of(cell)) is not None:
                codes[code] += count
        if codes and (scheme := self._scheme(codes, report)):
            meaning, self._good_code = scheme
            self._knows_codes = True
            report.state(f"in {quoted(self.label)}, {meaning}")
            return True
        return self.whole_row or not codes

    def is_good(self, cell: str) -> bool:
        if (code := code_of(cell)) is not None:
            return self._good_code(code)
        text = tidy(cell)
        if says_good(text) or APPROVAL.fullmatch(text):
            return True
        return not BAD_WORD.search(text) and not (self._says_good and text)

    def unexplained(self) -> Counter[str]:
        """The entries whose readings count, but for codes that are known or have a standard column beside."""
        has_codes = self.whole_row and not self._knows_codes
        return Counter(
            {
                cell: count
                for cell, count in self._seen.items()
                if self.is_good(cell) and (has_codes or code_of(cell) is None)
            }
        )

    def _scheme(self, codes: Counter[int], report: SheetReport) -> tuple[str, Callable[[int], bool]] | None:
        named = set(words(self.label))
        if "questionable" in named:
            return "0 is good", lambda code: code == 0
        if named & {"valid", "validity", "good", "gültigkeit"} and max(codes) < 16:
            return "1 is good", lambda code: code == 1
        if 192 in codes or (not self.whole_row and any(code in _DA_GOOD for code in codes)):
            return "192 and up is good (OPC DA)", lambda code: code % 256 in _DA_GOOD and code < 2**16
        if any(_UA_UNCERTAIN <= code < 0xC0000000 for code in codes):
            return "0 is good (OPC UA)", lambda code: code < _UA_UNCERTAIN
        if self.whole_row:
            return None
        usual, count = codes.most_common(1)[0]
        for best_code in (128, 100):
            usual = best_code if best_code in codes else usual
        if usual in (128, 100) or count >= USUAL_SHARE * codes.total():
            return f"{usual} is taken as good, being the usual code", lambda code: code == usual
        return None


def settle_qualities(styles: Sequence[QualityStyle], report: SheetReport) -> None:
    """A product's own codes can be passed over where a standard column stands beside them."""
    if styles and not any([style._settle(report) for style in styles]):
        raise StirsenseError(
            f"{report.name}: cannot tell which of the codes {sorted(styles[0]._seen)[:8]} in "
            f"{quoted(styles[0].label)} mean good; replace them with Good and Bad, or rename the column to "
            "have it ignored"
        )
