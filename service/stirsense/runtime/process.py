"""The life of the service's process: its event loop, what signals do to it, and its exit. Light to import."""

import asyncio
import gc
import logging
import os
import sys
import threading
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

from stirsense.errors import StirsenseError
from stirsense.runtime import windows
from stirsense.runtime.heap import share_one_heap
from stirsense.runtime.logs import logging_to_stderr
from stirsense.runtime.signals import Meaning, catch_signals

log = logging.getLogger(__name__)

_LONGEST_STOP = 20.0


def run_until_stopped(
    main: Callable[[], Coroutine[Any, Any, None]], log_level: str, reload: Callable[[], object] | None = None
) -> NoReturn:
    """A signal cancels `main`, and the process exits with 0 once that has cleaned up.

    SIGHUP calls `reload` on the event loop instead, if there is one.
    """
    gc.disable()  # until the imports are done: what they make is there to stay
    sys.setswitchinterval(0.001)  # a step gives up the GIL, and should not wait 5 ms to get it back
    share_one_heap()
    loop = _new_loop()
    is_stopping = False

    def react(meaning: Meaning, cause: str) -> None:
        """In a signal handler, where the log's lock may be held already."""
        nonlocal is_stopping
        if is_stopping:  # a second signal would cut the last checkpoint short
            return
        if meaning == "suspend":
            warning = "Ctrl-Z is ignored: it would leave the plant's quality tags at good. Ctrl-C stops"
            loop.call_soon_threadsafe(log.warning, warning)
        elif meaning == "reload" and reload:
            loop.call_soon_threadsafe(reload)
        else:
            is_stopping = True
            loop.call_soon_threadsafe(stop, cause)
            deadline = threading.Timer(_LONGEST_STOP, os._exit, [1])
            deadline.daemon = True
            deadline.start()

    def stop(cause: str) -> None:
        log.info("stopping on %s", cause)
        task.cancel()

    catch_signals(react)
    with logging_to_stderr(log_level), asyncio.Runner(loop_factory=lambda: loop):
        task, exit_code = loop.create_task(main()), 0
        try:
            loop.run_until_complete(task)
        except asyncio.CancelledError:
            log.info("stopped")
        except StirsenseError:
            raise
        except Exception:
            log.exception("stopped by an unexpected failure")
            exit_code = 1
        finally:
            is_stopping = True
    os._exit(exit_code)  # a normal exit would wait for a thread that is compiling


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return windows.new_loop()
    import uvloop

    return uvloop.new_event_loop()
