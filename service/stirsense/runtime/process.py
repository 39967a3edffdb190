"""The life of the service's process: its event loop, its signals and its exit. Light to import."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NoReturn

from stirsense.runtime.logs import logging_to_stderr

log = logging.getLogger(__name__)

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM") if hasattr(signal, name)]
_LONGEST_STOP = 20.0


def run_until_stopped(main: Callable[[], Coroutine[Any, Any, None]], log_level: str) -> NoReturn:
    """Ctrl-C or SIGTERM cancels `main`, and the process exits with 0 once that has cleaned up."""
    gc.disable()  # until the imports are done: what they make is there to stay
    sys.setswitchinterval(0.001)  # a step gives up the GIL, and should not wait 5 ms to get it back
    with logging_to_stderr(log_level), asyncio.Runner(loop_factory=_new_loop) as runner:
        loop = runner.get_loop()
        task = loop.create_task(main())

        def stop(*_: object) -> None:
            for number in _STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)  # a second one would cut the last checkpoint short
            loop.call_soon_threadsafe(task.cancel)
            deadline = threading.Timer(_LONGEST_STOP, os._exit, [1])
            deadline.daemon = True
            deadline.start()

        for number in _STOP_SIGNALS:
            signal.signal(number, stop)
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)
        log.info("stopped")
    os._exit(0)  # a normal exit would wait for a thread that is compiling


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()
