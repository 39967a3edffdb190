"""The log: one line an event on standard error, without floods, and never in the way of a sample."""

import logging
import queue
import sys
import threading
import time
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress

WINDOW = 60.0
SAME_LINES = 3  # in a window
ABOUT_ONE_THING = 20  # lines of one kind about one unit or tag
OF_ONE_KIND = 60

_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160), 0x2028, 0x2029)}


class RateLimiter:
    def __init__(self) -> None:
        self._counts: Counter[Hashable] = Counter()
        self._opened_at = 0.0
        self._left_out = 0
        self._example = ""

    def admits(self, record: logging.LogRecord) -> bool:
        kind, message = (record.name, str(record.msg)), record.getMessage()
        subject = str(record.args[0]) if isinstance(record.args, tuple) and record.args else ""
        limits = {message: SAME_LINES, (kind, subject): ABOUT_ONE_THING, kind: OF_ONE_KIND}
        if any(self._counts[key] >= limit for key, limit in limits.items()):
            self._left_out, self._example = self._left_out + 1, message
            return False
        self._counts.update(limits.keys())
        return True

    def turn(self, moment: float) -> str | None:
        """Starts a new window if it is time, and says what the old one left out."""
        if moment - self._opened_at < WINDOW:
            return None
        left_out, self._left_out, self._opened_at = self._left_out, 0, moment
        self._counts.clear()
        return f"{left_out} repeated lines were left out; the last was: {self._example}" if left_out else None


class _Formatter(logging.Formatter):
    converter = staticmethod(time.gmtime)
    default_time_format = "%Y-%m-%dT%H:%M:%S"
    default_msec_format = "%s.%03dZ"

    def formatMessage(self, record: logging.LogRecord) -> str:
        # A server's or a user's text must not pass for a line of its own.
        return f"{self.formatTime(record)} {record.levelname:<7} {record.message.translate(_CONTROLS)}"


class _Handler(logging.Handler):
    """Writes on its own thread: a pipe that nobody reads, or a paused terminal, would stop the event loop."""

    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(_Formatter())
        self._records: queue.Queue[logging.LogRecord | None] = queue.Queue(1000)
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord | None) -> None:
        with suppress(queue.Full):
            self._records.put_nowait(record)

    def close(self) -> None:
        self.emit(None)
        self._thread.join(1.0)
        super().close()

    def _write(self) -> None:
        limiter = RateLimiter()
        while True:
            with suppress(queue.Empty, OSError, TypeError, ValueError):
                if summary := limiter.turn(time.monotonic()):
                    self._print(logging.makeLogRecord({"msg": summary, "levelname": "WARNING"}))
                record = self._records.get(timeout=5.0)
                if record is None:
                    return
                if limiter.admits(record):
                    self._print(record)

    def _print(self, record: logging.LogRecord) -> None:
        sys.stderr.write(self.format(record) + "\n")
        sys.stderr.flush()


@contextmanager
def logging_to_stderr(level: str) -> Iterator[None]:
    handler, root = _Handler(), logging.getLogger()
    earlier, root.handlers = root.handlers, [handler]
    logging.getLogger("stirsense").setLevel(level.upper())
    # The link says in its own words what asyncua would. Below WARNING asyncua prints whole logins.
    logging.getLogger("asyncua").setLevel(logging.WARNING if level == "debug" else logging.CRITICAL + 1)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        root.handlers = earlier
        handler.close()
