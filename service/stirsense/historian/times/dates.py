"""Takes one date or time of day apart, in the spellings of many locales."""

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from stirsense.historian.vocabulary import tidy

MICROSECONDS = 1_000_000
DAY = 86400 * MICROSECONDS
CUT_BY_SPREADSHEET = re.compile(r"\s*\d\d:\d\d[.,]\d\s*")

_MONTHS = (
    "january februari march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jänner february mrz april mei juni juli augustus september oktober november desember",
    "januari feber maerz april maj juni juli augusti september oktober november december",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio maart aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada grudnia",
    "styczeń luty mrt kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
    "ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık",
    "tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesäkuuta heinäkuuta elokuuta syyskuuta "
    "lokakuuta marraskuuta joulukuuta",
    "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
    "январь февраль marts апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
)
# Abbreviations that mean one offset only, in hours. CST, IST and BST each mean several.
_ZONES = {
    **{"z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "msk": 3, "sast": 2, "sgt": 8, "hkt": 8, "jst": 9, "kst": 9, "brt": -3},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_CLOCKS = [
    re.compile(pattern)
    for pattern in (
        r"(?<![\d:+])(\d{1,5}):(\d\d?)(?::(\d\d?)(?:[.,:](\d+))?)?(?![\d:]|[.,]\d)",
        r"(?<=\d{4}):(\d\d):(\d\d)(?::(\d\d)(?:\.(\d+))?)?",
        r"(?<=\d\d[ T_-])(\d\d?)\.(\d\d)(?:\.(\d\d)(?:[.,](\d+))?)?(?![\d.])",
        r"(?:(?<=\d\d[ T_])|(?<=\d{4}-\d\d-\d\d-))(\d\d)-(\d\d)-(\d\d)(?:\.(\d+))?(?!\d)",
        r"(?<=\d{8})[ T_-]?(\d\d)(\d\d)(?:(\d\d)(?:[.,]?(\d+))?)?(?!\d)",
        r"(?<!\d)(\d\d?) ?[h時时시] ?(\d\d?) ?(?:min|[m分분])? ?(?:(\d\d?)(?:[.,](\d+))? ?[s秒초]?)?",
        r"(?i)(?<= )(\d\d?)()()()(?= ?[ap]\.? ?m\b)",
    )
]
_MORNING = re.compile(r"(?<![a-z])(?:a\.? ?m|vorm)(?![a-z])\.?|上午|午前|오전")
_AFTERNOON = re.compile(r"(?<![a-z])(?:p\.? ?m|nachm)(?![a-z])\.?|下午|午後|오후")
_OFFSET = re.compile(r"\s*(?:utc|gmt|z)?\s*([+-])(\d\d?)(?::?(\d\d))?(?![\d./-])(?:\s*[(\[a-z]\D*$)?")
_ZONE_WORD = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])|(?<=[ (\[])(?=[+-] ?\d\d?:\d\d)")
_SPACED_OFFSET = re.compile(r"(\+|(?:utc|gmt) ?-) ?(\d\d?)(?:(?: ?: ?)?(\d\d))?(?!\d)")
_IN_MINUTES = re.compile(r"(?:utc|gmt) ?([+-]?) ?(\d{1,3}) ?min[a-z]*")
# In a header, "CET" may or may not include summer time, so no name is taken for an offset.
_ZONE_NAME = re.compile(
    rf"(?<![A-Za-z])({'|'.join(each.upper() for each in _ZONES if len(each) > 2)}|CST|IST|BST)(?![A-Za-z])"
    r"|(Standard|Daylight|Summer) Time|\b(Africa|America|Asia|Australia|Europe|Pacific|US)/[A-Z]"
)
_WORD = re.compile(r"[^\W\d_]+")


class Day(NamedTuple):
    """Everything in a cell but its time of day."""

    fields: tuple[int, ...]
    """Year, month and day; as written if `order_unknown`; empty if the cell has no date."""
    order_unknown: bool = False
    dotted: bool = False
    month_named: bool = False
    offset: int | None = None
    """Seconds ahead of UTC."""
    unknown_zone: str = ""

    def number(self, order: str) -> int | None:
        """Days since 1970, or None if there is no such date."""
        order = "dmy" if self.month_named and order == "mdy" else order
        fields = dict(zip(order if self.order_unknown else "ymd", self.fields, strict=True))
        year = fields["y"] + (0 if fields["y"] > 99 else 2000 if fields["y"] < 70 else 1900)
        try:
            return (date(year, fields["m"], fields["d"]) - date(1970, 1, 1)).days
        except ValueError:
            return None


def split_stamp(cell: str) -> tuple[Day, int] | None:
    """A cell's day, and its time of day in microseconds. None if it is neither a date nor a time."""
    if len(cell) > 100:
        return None
    if not cell.isascii():
        cell = tidy(cell).replace("−", "-")
    for pattern in _CLOCKS:
        if (clock := pattern.search(cell)) and (
            around := _around(cell[: clock.start()], cell[clock.end() :])
        ):
            break
    else:
        around = _around(cell, "")
        return (around[0], 0) if around and around[0].fields else None
    day, half = around
    hours, minutes, seconds, fraction = clock.groups()
    hour, minute, second = int(hours), int(minutes or 0), int(seconds or 0)
    if minute > 59 or second > 60 or (day.fields and hour * 60 + minute > 24 * 60):
        return None
    if half is not None and hour <= 12:
        hour = hour % 12 + half
    microseconds = (int(fraction[:7].ljust(7, "0")) + 5) // 10 if fraction else 0
    sign = -1 if not day.fields and cell[: clock.start()].strip(" '\"") in ("-", "–") else 1
    return day, sign * ((hour * 3600 + minute * 60 + second) * MICROSECONDS + microseconds)


def stated_offset(label: str) -> int | None:
    """The offset that a header such as "Time (UTC+01:00)" states. None if it is not understood."""
    label = _plain_offsets(tidy(label).casefold())
    if not (zone := _ZONE_WORD.search(label)):
        return None
    if offset := _OFFSET.match(label, zone.start()):
        is_whole = not re.match(r"[ ,:]*\d", label[offset.end() :]) and int(offset[2]) <= 14
        return _seconds_ahead(offset) if is_whole else None
    # "GMT Standard Time" is what Windows calls British time, summer included.
    return None if re.match(r"\W*(\d|standard|daylight|summer|offset)", label[zone.end() :]) else 0


def speaks_of_zone(label: str) -> bool:
    return bool(_ZONE_WORD.search(label.casefold()) or _ZONE_NAME.search(label))


def _plain_offsets(text: str) -> str:
    """Writes "gmt 120 mins" and "utc + 2 : 00" as "utc+2:00"."""
    text = _IN_MINUTES.sub(
        lambda each: f"utc{each[1] or '+'}{int(each[2]) // 60}:{int(each[2]) % 60:02}",
        text.replace("−", "-").replace("–", "-"),
    )
    return _SPACED_OFFSET.sub(lambda each: each[0].replace(" ", ""), text)


def _seconds_ahead(offset: re.Match[str]) -> int:
    return (int(offset[2]) * 3600 + int(offset[3] or 0) * 60) * (-1 if offset[1] == "-" else 1)


@lru_cache(4096)
def _around(before: str, after: str) -> tuple[Day, int | None] | None:
    """The day, and the hours to add on a 12-hour clock, from the text around the time of day."""
    before, after = tidy(before).casefold(), tidy(after).casefold()
    half = None
    for pattern, hours in ((_MORNING, 0), (_AFTERNOON, 12)):
        if pattern.search(f"{before} {after}"):
            before, after, half = pattern.sub(" ", before), pattern.sub(" ", after), hours
    offset, unknown_zone = None, ""
    if written := _OFFSET.match(after := _plain_offsets(after)):
        offset, after = _seconds_ahead(written), after[written.end() :]
        if abs(offset) > 14 * 3600:
            return None
    for word in _WORD.findall(after):
        if word in _ZONES and offset is None:
            offset = round(_ZONES[word] * 3600)
        elif word not in ("uhr", "h", "hrs", "uur") and not _month(word):
            unknown_zone = word.upper()
    day = _date(f"{before} {after}")
    if day is None or (not day.fields and _WORD.search(before)):
        return None
    return day._replace(offset=offset, unknown_zone=unknown_zone if offset is None else ""), half


def _date(text: str) -> Day | None:
    digits = re.findall(r"\d+", text)
    numbers = tuple(map(int, digits))
    # A weekday comes first, and Tuesday is "mar" in several languages.
    months = [month for word in _WORD.findall(text) if (month := _month(word))]
    if not digits:
        return Day(())
    if len(digits) == 1 and re.fullmatch(r"\W*(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([\Wt]+[a-z]*)?", text):
        return Day((numbers[0] // 10000, numbers[0] // 100 % 100, numbers[0] % 100))
    if any(len(each) not in (1, 2, 4) for each in digits) or re.search(r"\de[+-]?\d|w\d|\d,\d|:\d", text):
        return None
    if len(digits) == 2 and months:
        # A tag such as "Vat 12.T12.Out" is no date, though "out" is October in Portuguese.
        before_last = _WORD.findall(text[: text.rindex(digits[1])])
        glued = re.findall(r"([a-z]+)\d", text)
        if max(map(len, digits)) < 2 or not any(map(_month, before_last)) or not all(map(_month, glued)):
            return None
        if len(digits[0]) == len(digits[1]) == 2 and re.match(r"\d\d-", text):
            return Day((numbers[0], months[-1], numbers[1]), order_unknown=True, month_named=True)
        year, day = numbers if len(digits[0]) == 4 else numbers[::-1]
        return Day((year, months[-1], day))
    if len(digits) != 3 or len(digits[1]) == 4 or re.match(r"[a-z]+[-_]?\d", text):
        return None
    if len(digits[0]) == 4 or "年" in text or "년" in text:
        return Day(numbers)
    return Day(numbers, True, bool(re.search(r"\d\. ?\d+\. ?\d", text))) if len(digits[2]) > 1 else None


def _unaccented(word: str) -> str:
    return "".join(each for each in unicodedata.normalize("NFD", word) if not unicodedata.combining(each))


@lru_cache(256)
def _month(word: str) -> int | None:
    word = _unaccented(word)
    found = {
        number
        for names in _MONTHS
        for number, name in enumerate(_unaccented(names).split(), 1)
        # Finnish November also starts with "mar".
        if len(word) >= 3 and name.startswith(word) and (word != "mar" or number == 3)
    }
    return found.pop() if len(found) == 1 else None
