"""Decides whether 03/04/2026 is in April or in March, or stops if the file does not say."""

from collections.abc import Sequence

from stirsense.errors import StirsenseError
from stirsense.historian.report import SheetReport, quoted
from stirsense.historian.times.stamps import TimeStyle

ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class DateEvidence:
    """The dates of one sheet that could be read in several orders."""

    def __init__(self, styles: Sequence[TimeStyle], report: SheetReport) -> None:
        self._report = report
        self._days = {day: seen for style in styles for day, seen in style.days.items() if day.order_unknown}
        # A date that no order explains is a typing error, and says nothing.
        self._days = {
            day: seen
            for day, seen in self._days.items()
            if any(day.number(each) is not None for each in ORDER_NAMES)
        }
        self._numbers = {order: [day.number(order) for day in self._days] for order in ORDER_NAMES}
        self._possible = [order for order in ORDER_NAMES if None not in self._numbers[order]]
        # Two-digit years seldom come first: it takes days that would otherwise lie years apart.
        if (
            len(self._possible) > 1
            and "ymd" in self._possible
            and self._span("ymd") * 20 >= self._span(self._possible[0])
        ):
            self._likely = self._possible[:-1]
        else:
            self._likely = self._possible

    @property
    def proven(self) -> str | None:
        return self._likely[0] if self._days and len(self._likely) == 1 else None

    def decide(self, given: str | None, of_like_files: set[str], alone: bool) -> str:
        if not self._days:
            return "dmy"
        order = self._choose(given, of_like_files, alone)
        if order == "ymd" or not all(day.month_named for day in self._days):
            self._report.state(ORDER_NAMES[order])
        return order

    def _choose(self, given: str | None, of_like_files: set[str], alone: bool) -> str:
        if given and given in self._possible:
            return given
        if given and (alone or not self.proven):
            raise StirsenseError(
                f"{self._report.name}, {self._against(given)} cannot be {ORDER_NAMES[given]}, "
                "as --date-order says; change the option or leave it out"
            )
        if not self._likely:
            raise StirsenseError(
                f"{self._report.name}, {self._against('mdy')} has the day first, but {self._against('dmy')} "
                "has the month first; export it again with dates like 2026-01-05"
            )
        first = self._likely[0]
        if all(self._numbers[order] == self._numbers[first] for order in self._likely):
            return first
        if self._likely == ["dmy", "mdy"] and all(day.dotted for day in self._days):
            return "dmy"
        if len(of_like_files) == 1 and of_like_files <= set(self._likely):
            return next(iter(of_like_files))
        seen = next(
            seen for day, seen in self._days.items() if len({day.number(o) for o in self._likely}) > 1
        )
        options = " or ".join(f"--date-order {order} ({ORDER_NAMES[order]})" for order in self._likely)
        raise StirsenseError(
            f"{self._report.name}, line {seen.line}: the date order of {quoted(seen.cell)} is ambiguous, "
            f"and no other date in the file settles it; give {options}"
        )

    def _span(self, order: str) -> int:
        numbers = [each for each in self._numbers[order] if each is not None]
        return max(numbers, default=0) - min(numbers, default=0)

    def _against(self, order: str) -> str:
        seen = next(seen for day, seen in self._days.items() if day.number(order) is None)
        return f"line {seen.line}: {quoted(seen.cell)}"
