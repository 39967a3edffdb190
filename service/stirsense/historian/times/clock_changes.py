"""Brings wall-clock times to UTC, through the hour that autumn repeats and the one that spring skips."""

from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from stirsense.errors import StirsenseError, suggestion
from stirsense.historian.report import SheetReport
from stirsense.historian.sorting import Entries, Floats
from stirsense.historian.times.dates import MICROSECONDS, stated_offset
from stirsense.historian.times.stamps import Times

_QUARTER = 900  # every zone changes its clocks on a quarter of an hour
_HOUR = 3600
_EPOCH = datetime(1970, 1, 1)
_CURE = "name the zone, like --timezone Europe/Berlin, or give --timezone UTC if the clock did not change"


def find_zone(name: str) -> tzinfo:
    """From a name such as Europe/Berlin, or an offset such as +01:00."""
    bare = name.replace(" ", "").casefold().removeprefix("utc").removeprefix("gmt")
    if bare in ("", "z") or (bare[0] in "+-" and bare[1:].replace(":", "").isdecimal() and len(bare) <= 6):
        offset = stated_offset(f"utc{bare}".removesuffix("z"))
        if offset is not None and abs(offset) <= 14 * _HOUR:
            return timezone(timedelta(seconds=offset))
    known = {each.casefold(): each for each in available_timezones()}
    if name.casefold() not in known:
        cities = [each for folded, each in known.items() if folded.endswith("/" + name.casefold())]
        hint = f"; did you mean {cities[0]!r}?" if cities else suggestion(name, sorted(known.values()))
        raise StirsenseError(f"--timezone: there is no zone {name!r:.60}{hint}")
    return ZoneInfo(known[name.casefold()])


def wall_clock(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"


def utc_offsets(times: Times, zone: tzinfo) -> Floats:
    """Seconds ahead of UTC for the wall-clock times, and 0 for the others. A repeated hour is the first."""
    offsets = np.zeros(len(times.seconds))
    local = times.local & (times.seconds > 0) & (times.seconds < 1e10)  # 9999-12-31 stands for "never"
    offsets[local] = _offsets(zone, times.seconds[local])[0]
    return offsets


class LocalClock:
    """Follows one time column. Rows of a repeated hour are held back until their order shows which are which.

    Without a zone, times are taken as UTC, but a clock change that shows in the rows is an error.
    """

    def __init__(self, zone: tzinfo | None, report: SheetReport) -> None:
        self._zone = zone
        self._report = report
        self._held: list[tuple[Entries, NDArray[np.int64]]] = []
        self._last: float | None = None
        self._forward = 0
        self._step = 0.0
        self._span = (np.inf, -np.inf)
        self._spring_gaps: dict[float, int] = {}
        self._spring_hours: set[float] = set()

    def convert(self, entries: Entries, lines: NDArray[np.int64]) -> Entries:
        self._track_steps(entries.times[entries.channels < 0], lines[entries.channels < 0])
        first, second = _offsets(self._zone, entries.times)
        if len(skipped := np.flatnonzero(first < second)):
            raise StirsenseError(
                f"{self._report.name}, line {lines[skipped[0]]}: clocks in {self._zone} never showed "
                f"{wall_clock(entries.times[skipped[0]])}; if the file keeps standard time all year, give "
                "its offset instead, like --timezone +01:00"
            )
        repeated = first > second
        if repeated.any():
            self._held.append((entries.where(repeated), lines[repeated]))
        return _shifted(entries, first).where(~repeated)

    def finish(self) -> list[Entries]:
        for hour, line in self._spring_gaps.items():
            if hour not in self._spring_hours:
                raise StirsenseError(
                    f"{self._report.name}, line {line}: the times skip the hour from "
                    f"{wall_clock(hour * _HOUR)}, as clocks do in spring; {_CURE}"
                )
        if not self._held:
            return []
        entries = Entries.joined([each for each, _ in self._held])
        lines = np.concatenate([each for _, each in self._held])
        period = 86400 if self._zone else _HOUR
        nights = entries.times // period
        return [
            self._resolve_repeated_hour(entries.where(nights == each), lines[nights == each])
            for each in np.unique(nights)
        ]

    def _track_steps(self, times: Floats, lines: NDArray[np.int64]) -> None:
        if not len(times):
            return
        steps = np.diff(times, prepend=times[0] if self._last is None else self._last)
        self._last = times[-1]
        self._span = min(self._span[0], times.min()), max(self._span[1], times.max())
        self._forward += int(np.sign(steps).sum())
        self._step = float(np.median(np.abs(steps[steps != 0]))) if steps.any() else self._step
        if self._zone:
            return
        self._spring_hours.update(filter(_may_be_skipped, np.unique(times // _HOUR).tolist()))
        # Only in evenly spaced rows does a gap of one hour more stand out from any other.
        sizes, slack = np.abs(steps[steps != 0]), self._step / 10 + 1
        if 0 < self._step <= _HOUR and 2 * np.count_nonzero(np.abs(sizes - self._step) < slack) > len(sizes):
            for index in np.flatnonzero(np.abs(np.abs(steps) - _HOUR - self._step) < slack).tolist():
                hour = max(times[index], times[index] - steps[index]) // _HOUR - 1
                if _may_be_skipped(hour):
                    self._spring_gaps.setdefault(hour, int(lines[index]))

    def _resolve_repeated_hour(self, entries: Entries, lines: NDArray[np.int64]) -> Entries:
        first, second = _offsets(self._zone, entries.times)
        rows = entries.channels < 0
        later = self._second_pass(entries.times[rows])
        if later is not None:
            order = np.argsort(lines[rows], kind="stable")
            later = later[order][np.searchsorted(lines[rows][order], lines)]
        else:
            later = self._second_pass_by_tag(entries, lines)
        if not self._zone:
            if later is not None and later.any() and not later.all() and not _is_copy(entries, later):
                raise StirsenseError(
                    f"{self._report.name}, line {lines[later].min()}: the times go back to "
                    f"{wall_clock(entries.times[later].min())}, as clocks do in autumn; {_CURE}"
                )
            return entries
        if later is None:
            reason = "the hour that the clocks repeat is not in order, so its two passes cannot be told apart"
            self._report.skip(
                "row", reason, int(lines.min()), wall_clock(entries.times.min()), int(rows.sum())
            )
            return entries.where(slice(0))
        self._report.state(f"the clocks go back on {wall_clock(entries.times[0])[:10]}")
        return _shifted(entries, np.where(later, second, first))

    def _second_pass_by_tag(self, entries: Entries, lines: NDArray[np.int64]) -> NDArray[np.bool_] | None:
        """For a long file that is grouped by tag."""
        later_lines = []
        for channel in np.unique(entries.channels[entries.channels >= 0]):
            own = entries.channels == channel
            if (later := self._second_pass(entries.times[own], entries.values[own])) is None:
                return None
            later_lines.append(lines[own][later])
        return np.isin(lines, np.concatenate(later_lines)) if later_lines else None

    def _second_pass(self, times: Floats, values: Floats | None = None) -> NDArray[np.bool_] | None:
        """Which of these, in the file's order, belong to the second pass. None if the order does not say."""
        direction = -1 if self._forward < 0 else 1
        steps = np.diff(times[::direction])
        back = np.flatnonzero(steps < 0)
        if not len(back) and (steps == 0).any():
            if self._step >= _HOUR and len(times) == 2:
                back = np.array([0])
            elif values is None or ((steps == 0) & (np.abs(np.diff(values[::direction])) > 0)).any():
                return None
        if len(back) > 1:
            return None
        if not len(back):
            starts_within = self._span[0] == times.min() and self._span[1] > times.max()
            return np.full(len(times), starts_within)
        return (np.arange(len(times)) > back[0])[::direction]


def _shifted(entries: Entries, offsets: Floats) -> Entries:
    ticks = np.round(entries.times * MICROSECONDS) - offsets * MICROSECONDS
    return entries._replace(times=ticks / MICROSECONDS)


def _is_copy(entries: Entries, later: NDArray[np.bool_]) -> bool:
    """Whether the rows after a step back only repeat others or fill gaps, as where exports overlap."""
    keys = list(zip(entries.times.tolist(), entries.channels.tolist(), strict=True))
    values = np.nan_to_num(entries.values).tolist()
    before = {key: value for key, value, late in zip(keys, values, later, strict=True) if not late}
    again = [
        before[key] == value
        for key, value, late in zip(keys, values, later, strict=True)
        if late and key in before
    ]
    return all(again) if again else entries.times[~later].max() - entries.times[later].min() < _HOUR / 2


def _offsets(zone: tzinfo | None, times: Floats) -> tuple[Floats, Floats]:
    """Seconds ahead of UTC, the first and the second time that the clock shows these."""
    quarters, places = np.unique(times // _QUARTER, return_inverse=True)
    both = np.array([_quarter_offsets(zone, each) for each in quarters.tolist()]).reshape(-1, 2)
    return both[places, 0], both[places, 1]


@lru_cache(1024)
def _quarter_offsets(zone: tzinfo | None, quarter: float) -> tuple[float, float]:
    moment = _EPOCH + timedelta(seconds=quarter * _QUARTER)
    if zone is None:
        autumn = moment.month in (4, 10, 11) and moment.weekday() == 6 and 1 <= moment.hour <= 3
        return 0, -_HOUR if autumn and (moment.day >= 25 if moment.month == 10 else moment.day <= 7) else 0
    first, second = (moment.replace(tzinfo=zone, fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return first.total_seconds(), second.total_seconds()


def _may_be_skipped(hour: float) -> bool:
    """In Europe, North America or Australia."""
    moment = _EPOCH + timedelta(hours=hour)
    spring = (moment.month, (moment.day - 1) // 7) in ((3, 1), (10, 0)) or (
        moment.month == 3 and moment.day >= 25
    )
    return spring and moment.weekday() == 6 and 1 <= moment.hour <= 3
