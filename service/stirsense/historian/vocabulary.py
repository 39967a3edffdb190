"""The words that exports put in their headers, and what they mean."""

import re
import unicodedata
from functools import lru_cache


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_WORDS = _set(
    "time timestamp datetime date stamp epoch unix unixtime elapsed timestring "
    "zeit zeitstempel zeitpunkt uhrzeit datum temps heure horodatage tiempo fecha hora tempo ora orario "
    "tijd tijdstip tid dato aika czas čas zaman tarih saat время дата 时间 日期 時間 時刻 日時 日付 시간"
)
# These say nothing about whose time it is.
_TIME_QUALIFIERS = _set(
    "and of day local utc gmt iso source server sample sampled sampling string since start relative "
    "rel posix ip trend und et y in"
)
SECONDS_IN = {
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "millitm", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "sek", "second", "seconds", "sekunden"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten", "minutos"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden", "heures", "horas"), 3600.0),
    **dict.fromkeys(("d", "days", "tage", "jours"), 86400.0),
}
VALUE_WORDS = _set(
    "value values val pv reading result floatvalue avg average mean "
    "wert messwert valeur valor valore waarde värde verdi arvo wartość hodnota значение 值 値"
)
TAG_WORDS = _set(
    "tag tagname tagid tagindex tagpath name varname variable series signal point item itemid node nodeid "
    "channel sensor parameter metric field measurement analyte component analysis attribute key path topic "
    "device asset equipment reactor location unit units uom messstelle nom nombre nome naam тег"
)
QUALITY_WORDS = _set(
    "quality qual status statuscode validity valid good questionable dataintegrity "
    "qualität qualitaet gültigkeit qualité calidad qualità qualidade kwaliteit estado statut качество"
)
_BATCH_WORDS = _set("batch batchid lot run lote lotto chargen")
_VESSEL_WORDS = _set(
    "vessel fermenter fermentor digester tank equipment flask well stream location unit units uom "
    "train plant site station kiln replicate anlage behälter kessel réacteur fermenteur cuve reattore"
)
_FLAG_WORDS = _set(
    "bad error err fault invalid deleted hole outlier exclude excluded rejected suspect substituted "
    "simulated forced stale fehler"
)
COMMENT_WORDS = _set("comment comments remark remarks note notes bemerkung kommentar")
_STATUS_WORDS = (
    QUALITY_WORDS
    | _FLAG_WORDS
    | COMMENT_WORDS
    | _set("state stat sts zustand condition health severity diag qc flag flags ok qualifier validated 状态")
)
_TYPES = "[du]?int|integer|long|float|double|dbl|real|num|numeric|bool|boolean|str|string|text|analog|digital"
_TYPED_VALUE = re.compile(rf"(?:{_TYPES})(?:value|val|v)|(?:value|val|v)(?:{_TYPES})")
_QUALITY_QUALIFIERS = _set("q qc flag flags code is opc data ip trend qstatus qlevel")

_WORD = re.compile(r"[^\W\d_]+")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])")
_REMARK = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}|(?:,| /| in) \S+| °\w)$")
_NOT_A_UNIT = re.compile(
    r"(?i)\b(?!kelvin|celsius|fahrenheit|percent|lit(?:er|re))([^\W\d_]{5,}|sp|op|set|in|out)\b"
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\x00\x1a"))


def tidy(cell: str) -> str:
    """Without full-width forms, invisible marks, odd spaces, or the quoting that keeps a cell text."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFKC", cell.translate(_INVISIBLE))
    cell = " ".join(cell.split())
    return (cell[1:] if cell.startswith('="') else cell).strip("\"' ")


def without_unit(label: str) -> str:
    """Leaves the T of "T [K]" and "T, K", but all of "T (jacket)"."""
    remark = _REMARK.search(label)
    return (
        label[: remark.start()]
        if remark and not _NOT_A_UNIT.search(remark[0].removeprefix(" in "))
        else label
    )


@lru_cache(4096)
def words(label: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(_CAMEL_HUMP.sub(" ", tidy(label[:200])).casefold()))


def names_time(label: str) -> bool:
    """Whether a label speaks of time at all: "Timestamp" does, and so does "Residence time"."""
    return not TIME_WORDS.isdisjoint(words(label)) or is_plain_time(label)


def is_plain_time(label: str) -> bool:
    """Whether a label says "time" and no more, as "Date/Time", "t_h" and "Time (min)" do."""
    bare = _REMARK.sub("", tidy(label))
    found = set(words(bare))
    symbol = bare in ("t", "ts", "t_stamp") or (bare[:1] == "t" and bare[1:].strip("_/ ") in SECONDS_IN)
    if symbol or bare.casefold() in ("seconds", "minutes", "hours", "x_value"):
        return True
    return bool(found & TIME_WORDS) and not found - TIME_WORDS - _TIME_QUALIFIERS - SECONDS_IN.keys()


def names_value(label: str) -> bool:
    found = set(words(label))
    is_value = bool(found & VALUE_WORDS) and not found & (TIME_WORDS | QUALITY_WORDS | {"type"})
    return is_value or names_typed_value(label)


def names_typed_value(label: str) -> bool:
    """As "intvalue" and "dbl_v" do, where a table has a column for each type."""
    return bool(_TYPED_VALUE.fullmatch("".join(words(label))))


def names_tag(label: str) -> bool:
    found = set(words(label))
    return bool(found & TAG_WORDS) and not found & (TIME_WORDS | VALUE_WORDS | QUALITY_WORDS)


def is_plain_tag(label: str) -> bool:
    return _is_name_of(label, TAG_WORDS)


def names_batch(label: str) -> bool:
    return _is_name_of(label, _BATCH_WORDS)


def names_vessel(label: str) -> bool:
    reactors = {word for word in words(label) if word.endswith(("reactor", "reaktor"))}
    is_place = words(label)[:2] in (("sample", "point"), ("sampling", "point"), ("sample", "location"))
    return is_place or _is_name_of(label, _VESSEL_WORDS | reactors)


def names_unit(label: str) -> bool:
    return not {"unit", "units", "uom"}.isdisjoint(words(label))


def names_status(label: str) -> bool:
    """Whether a label speaks of a status at all, as "DeltaVStatus", "Outlier" and "Comment" do."""
    return any(word in _STATUS_WORDS or word.endswith(("status", "quality")) for word in words(label))


def names_flag(label: str) -> bool:
    """Whether a label says what is wrong with the rows that are marked under it."""
    return not _FLAG_WORDS.isdisjoint(words(label))


def is_plain_flag(label: str) -> bool:
    return names_flag(label) and {*words(label)} <= _FLAG_WORDS | _QUALITY_QUALIFIERS | {"manually"}


def _is_name_of(label: str, things: frozenset[str]) -> bool:
    found = set(words(label)) - {"id", "no", "nr", "number", "name"}
    return bool(found) and found <= things


def is_plain_quality(label: str) -> bool:
    found = set(words(label))
    telling = found & QUALITY_WORDS or found & {"qc", "flag", "qstatus"}
    return bool(telling) and not found - QUALITY_WORDS - _QUALITY_QUALIFIERS - VALUE_WORDS


def remainder(label: str, owner: str) -> str | None:
    """What a label adds to its owner's name: "quality" for "TI101.quality" and "TI101". Else None."""
    label = tidy(label)
    owner = without_unit(tidy(owner))
    for name in (owner, re.sub(r"(?i)[ ._/](pv|value|valuey|val)$", "", owner)):
        pattern = (
            rf"{re.escape(name)}(?:[\W_]+|(?-i:(?=[A-Z][a-z]{{3}})))(.+)|(.+?)[\W_]+{re.escape(name)}[)\]]?"
        )
        if name and (match := re.fullmatch(pattern, label, re.IGNORECASE)):
            return match[1] or match[2]
    return None
