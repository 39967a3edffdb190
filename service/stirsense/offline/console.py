"""What the commands that read recordings tell the user while they work, on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from stirsense.config import UnitConfig
from stirsense.historian.merging import Chunk
from stirsense.historian.options import ReadOptions
from stirsense.historian.recording import Recording, open_recording
from stirsense.model.uom.review import uom_warnings

_SECONDS_BETWEEN_LINES = 5.0


def say(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, file=sys.stderr)


@contextmanager
def progress(title: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the amount done. A terminal gets a bar; a log, some lines."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    done, last_line = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last_line
        done += amount
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            say([f"{title}: {min(done / total, 1):.0%}" if total else f"{title}: {done:,} so far"])

    yield advance


def size_of(paths: Sequence[Path]) -> int | None:
    return sum(path.stat().st_size for path in paths if path.is_file()) or None


def counting(recording: Recording, advance: Callable[[int], None]) -> Iterator[Chunk]:
    """Its chunks. `advance` is told of each one's cells once it has been used."""
    for chunk in recording.chunks():
        yield chunk
        advance(chunk.cell_count)


@contextmanager
def open_and_report(paths: Sequence[Path], unit: UnitConfig, options: ReadOptions) -> Iterator[Recording]:
    """Opens a recording, showing progress and then what was read."""
    with ExitStack() as stack:
        with progress("Reading", size_of(paths)) as advance:
            recording = stack.enter_context(open_recording(paths, unit, options, advance))
        say(recording.describe_files())
        tables = {key: "sensors" if key in unit.sensors else "inputs" for key in unit.sources}
        stated = [
            (f"{tables[key]}.{key}", at, text) for key, at, text in recording.stated_uoms() if key in tables
        ]
        say(f"Warning: {each}" for each in uom_warnings(unit, stated))
        yield recording
