"""Reads the files that a LIMS leaves in a folder. It never changes one."""

import re
from collections.abc import Iterator
from itertools import pairwise
from math import inf, isnan
from pathlib import Path
from time import monotonic, sleep
from typing import NamedTuple

from stirsense.config.lims import LimsConfig
from stirsense.config.unit import SensorConfig
from stirsense.errors import StirsenseError
from stirsense.historian.options import ReadOptions
from stirsense.historian.recording import Recording, open_recording
from stirsense.historian.timeline import LEAST_UNIX_TIME
from stirsense.historian.workbooks import WORKBOOK_MARKS
from stirsense.lims.results import MAX_RESULTS, TAKEN_AS_UTC, Fetched, Key, Reported, Sensors, as_limit
from stirsense.model.uom.tags import mismatches
from stirsense.wording import printable

MAX_FILES = 20_000
MAX_BYTES = 20 * 2**20
QUIET_SECONDS = 2.0  # for which a file must have stayed the same
QUIET_WITHOUT_LINE_END = 30.0  # its last number may lack digits
_TEMPORARY = re.compile(r"[.~].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload))|thumbs\.db|desktop\.ini")
_OPTION = re.compile(r"--(timezone|date-order|decimal|sheet|header-row|time-column|time-format)\b")
_HARMLESS = ("tags that the unit does not use", "not a row of readings", "a table without times")

_Entry = tuple[float, float | str]


class _Version(NamedTuple):
    modified: float
    size: int
    changed: float


class Folder:
    def __init__(self, folder: Path, config: LimsConfig, sensors: Sensors) -> None:
        self._folder, self._sensors = folder, sensors
        self._options = ReadOptions(
            date_order=config.date_order,
            timezone=config.timezone,
            decimal_mark={"point": ".", "comma": ",", None: None}[config.decimal],
            header_row=config.header_row,
            time_column=config.time_column,
            time_format=config.time_format,
            sheets=(config.sheet,) if config.sheet else (),
        )
        # The reader wants a unit. In this one every column is a lab's, and so may be absent.
        columns = dict.fromkeys(sensors.columns, SensorConfig(sd=1.0, sampled=True))
        changes = {"inputs": {}, "sensors": columns, "run": None}
        self._unit = next(iter(sensors.units.values())).model_copy(update=changes)
        self._seen: dict[Path, tuple[_Version, float]] = {}  # and since when
        self._read: dict[Path, tuple[_Version, Fetched]] = {}

    def fetch(self, now: float) -> Fetched:
        if self._look():  # sooner than at the next turn
            sleep(QUIET_SECONDS)
            self._look()
        self._read = {path: each for path, each in self._read.items() if path in self._seen}
        whole = Fetched()
        for path, (version, since) in self._seen.items():
            if path not in self._read or self._read[path][0] != version:
                try:
                    self._read_if_whole(path, version, monotonic() - since)
                except OSError as error:  # such as a lock of its writer's, so it is tried again
                    whole.bad_rows.append(f"{printable(path.name)}: {error.strerror}")
        for _, each in sorted(self._read.values(), key=lambda each: each[0]):  # the newest counts
            whole.results |= each.results
            whole.bad_rows += each.bad_rows
            whole.remarks += each.remarks
        if len(whole.results) > MAX_RESULTS:
            raise StirsenseError(f"{self._folder} has over {MAX_RESULTS:,} results; move old files away")
        return whole

    def _look(self) -> bool:
        """Whether a file is new or has changed."""
        try:
            paths = [each for each in self._folder.iterdir() if not _TEMPORARY.fullmatch(each.name.lower())]
            if len(paths) > MAX_FILES:
                raise StirsenseError(f"{self._folder} has over {MAX_FILES:,} files; move old ones away")
            versions = {path: version for path in sorted(paths) if (version := _version_of(path))}
        except OSError as error:
            raise StirsenseError(f"{self._folder}: {error.strerror}") from None
        same = {path: each for path, each in self._seen.items() if versions.get(path) == each[0]}
        self._seen = {path: same.get(path) or (version, monotonic()) for path, version in versions.items()}
        return len(same) < len(versions)

    def _read_if_whole(self, path: Path, version: _Version, quiet_for: float) -> None:
        if not version.size or quiet_for < (QUIET_SECONDS if _has_end(path) else QUIET_WITHOUT_LINE_END):
            return
        found, name = Fetched(), printable(path.name)  # which need not be UTF-8
        try:
            if version.size > MAX_BYTES:
                raise StirsenseError(f"a file may have up to {MAX_BYTES // 2**20} MiB")
            with open_recording([path], self._unit, self._options) as recording:
                found = self._results_of(recording, path, version.modified)
        except StirsenseError as error:
            lines = found.remarks if "no rows of data" in str(error) else found.bad_rows
            lines.append(f"{name}: {_in_our_words(str(error), path)}")
        if _version_of(path) == version:
            self._read[path] = version, found

    def _results_of(self, recording: Recording, path: Path, modified: float) -> Fetched:
        if recording.end < LEAST_UNIX_TIME:
            raise StirsenseError("its times have no date")
        found, name = Fetched(), printable(path.name)
        columns: dict[str, list[_Entry]] = {}
        for chunk in recording.chunks():
            for column, cells in chunk.readings.items():
                for time, cell in zip(chunk.times.tolist(), cells.tolist(), strict=True):
                    if isinstance(cell, str) or not isnan(cell):
                        value = as_limit(float(cell[1:])) if isinstance(cell, str) else cell
                        columns.setdefault(column, []).append((time, value))
        for column, entries in columns.items():
            try:
                stated = [each[1:] for each in recording.stated_uoms() if each[0] == column]
                for key, value, may_be_held in self._keyed(column, entries, stated):
                    found.results[key] = Reported(value, modified, name, may_be_held)
            except StirsenseError as error:
                found.bad_rows.append(f"{name}: {error}")
        for line in [*recording.describe_files(), *recording.describe_merge()]:
            line = _in_our_words(line, path)
            if "taken to be of this unit" in line:
                raise StirsenseError("its rows are of several vessels; give each a file and a folder")
            if line.startswith(("skipped", "Warning")):
                is_harmless = any(each in line for each in _HARMLESS)
                (found.remarks if is_harmless else found.bad_rows).append(f"{name}: {line}")
            elif "no time zone" in line:
                found.remarks.append(TAKEN_AS_UTC)
        return found

    def _keyed(
        self, column: str, entries: list[_Entry], uoms: list[tuple[str, str]]
    ) -> Iterator[tuple[Key, float | str, bool]]:
        """As in a replay: `delay` counts, and a column may hold its last result."""
        if to := self._sensors.find(column):
            (name, sensor), unit = to, self._sensors.units[to[0]]
            for _, mismatch in mismatches(unit, [(f"sensors.{sensor}", *each) for each in uoms]):
                raise StirsenseError(mismatch)  # a replay only warns, but here nobody is watching
            config = unit.sensors[sensor]
            news = [
                (time, value)
                for (before, held), (time, value) in pairwise([(-inf, ""), *entries])
                if not config.held or value != held or time - before > 1.5 * unit.sample_period
            ]
            for k, (time, value) in enumerate(news):
                may_be_held = k == 0 and len(news) < len(entries)
                yield Key(name, round(time - config.fixed_delay, 3), sensor), value, may_be_held


def _version_of(path: Path) -> _Version | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return _Version(status.st_mtime, status.st_size, status.st_ctime) if path.is_file() else None


def _has_end(path: Path) -> bool:
    """A packed file that is cut short cannot be read at all."""
    with path.open("rb") as file:
        if file.read(8).startswith((*WORKBOOK_MARKS, b"\x1f\x8b")):
            return True
        file.seek(max(file.seek(0, 2) - 4, 0))
        return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _in_our_words(text: str, path: Path) -> str:
    """The reader speaks of the options of a command, and here they are keys."""
    text = "; ".join(text.replace(f"{path}: ", "").replace(f"{path}, ", "").strip().splitlines())
    return printable(_OPTION.sub(lambda option: f"`{option[1].replace('-', '_')}`", text)[:600])
