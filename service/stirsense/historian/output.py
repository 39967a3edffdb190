"""Writes files so that a failure leaves what was there, and estimates as CSV."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from stirsense.config import Config
from stirsense.errors import StirsenseError
from stirsense.estimation.estimate import Floats, Result
from stirsense.json_text import encode


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path], config: Config | None = None
) -> None:
    """Refuses an output that is an input, the configuration's store or another output."""
    kept = [*inputs, *([config.store.path] if config and config.store else [])]
    for path in filter(None, outputs):
        for other in kept:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise StirsenseError(f"{path}: writing it would destroy {other}; choose another name")
        kept.append(path)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole."""
    target = path.resolve()
    draft = target.with_name(f".{target.name:.100}.{os.getpid()}.part")
    try:
        if path.exists() and not path.is_file():
            with path.open("wb") as stream:  # a pipe or a device
                yield stream
            return
        file = draft.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StirsenseError(f"{path}: cannot be written: {error.strerror}") from None


class EstimateWriter:
    """`date_precision` is "ms" or "us" for ISO 8601 times, and None for seconds."""

    def __init__(
        self,
        file: IO[bytes],
        names: Sequence[str],
        date_precision: str | None,
        has_runs: bool = False,
        has_reasons: bool = False,
    ) -> None:
        self._has_runs, self._has_reasons = has_runs, has_reasons
        self._file = file
        self._names = names
        self._date_precision = date_precision
        # Names are identifiers, so none needs quoting and none can start a spreadsheet formula.
        header, last = ["time", "observer", "quality"], ["run"] * has_runs + ["reason"] * has_reasons
        for column in (name + end for name in names for end in ("", "_sd")):
            while column in header + last:  # a state may be called `quality`, or `X_sd`
                column += "_"
            header.append(column)
        file.write(",".join(header + last).encode() + b"\n")

    def write(self, result: Result, times: Floats) -> None:
        numbers = np.column_stack([each[name] for name in self._names for each in (result.values, result.sd)])
        observers, qualities = (each.astype("S").tolist() for each in (result.observer, result.quality))
        columns = [self._times(times), observers, qualities, _as_text(numbers)]
        if self._has_runs:
            columns.append(list(map(_as_cell, result.run.tolist())))
        if self._has_reasons:
            columns.append([_as_cell(result[row].reason or "") for row in range(len(result))])
        rows = zip(*columns, strict=True)
        self._file.write(b"\n".join(map(b",".join, rows)) + b"\n")

    def _times(self, times: Floats) -> list[bytes]:
        if self._date_precision is None:
            return _as_text(times[:, None])
        moments = np.round(times * 1e6).astype("datetime64[us]").astype(f"datetime64[{self._date_precision}]")
        return np.datetime_as_string(moments, timezone="UTC").astype("S").tolist()


@lru_cache(256)
def _as_cell(text: str) -> bytes:
    """A spreadsheet would run an id such as =1+1 as a formula, unless it starts with an apostrophe."""
    text = "'" + text if re.match(r"\s*[=+\-@]", text) else text
    return ('"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text).encode()


def _as_text(rows: Floats) -> list[bytes]:
    """The shortest digits that read back exactly, much faster than repr gives them."""
    text = encode(np.ascontiguousarray(rows))
    return text[2:-2].replace(b"null", b"").split(b"],[")
