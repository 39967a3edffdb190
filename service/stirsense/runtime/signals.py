"""What each signal means to the service. None may end or suspend it with the plant's quality tag at good."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Literal

from stirsense.runtime import windows

Meaning = Literal["stop", "reload", "suspend"]


def _named(*names: str) -> set[int]:
    return {getattr(signal, f"SIG{name}") for name in names if hasattr(signal, f"SIG{name}")}


# By default each of these ends the process. Python ignores PIPE and XFSZ, so they show as failed writes.
_ENDING = _named(
    "INT", "TERM", "BREAK", "QUIT", "USR1", "USR2", "ALRM", "VTALRM", "PROF", "XCPU", "POLL", "PWR", "STKFLT",
    "ABRT", "TRAP", "SYS",
) | set(range(getattr(signal, "SIGRTMIN", 1), getattr(signal, "SIGRTMAX", 0) + 1))  # fmt: skip
_FAULTS = _named("SEGV", "BUS", "FPE", "ILL")


def catch_signals(react: Callable[[Meaning, str], None]) -> None:
    """Calls `react` with the meaning and the cause, from a handler or a thread. Call it before any thread."""
    needs_terminal = _has_terminal() and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN  # as by nohup

    def stop(number: int, _: object = None) -> None:
        is_named = number in set(signal.Signals)
        react("stop", signal.Signals(number).name if is_named else f"signal {number}")

    def hang_up(*_: object) -> None:
        if needs_terminal and not _has_terminal():
            react("stop", "the closing of its terminal")
        else:
            react("reload", "SIGHUP")

    for number in _ENDING:
        signal.signal(number, stop)
    for number in _named("HUP"):
        signal.signal(number, hang_up)
    for number in _named("TSTP"):
        signal.signal(number, lambda *_: react("suspend", "SIGTSTP"))
    for number in _named("TTIN", "TTOU"):  # a job in the background that logs to its terminal goes on
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "win32":
        windows.catch_endings(lambda cause: react("stop", cause))
    if sys.platform == "linux":
        # A handler would return to a real fault, for ever. While these are blocked, a real fault still
        # ends the process at once, and one that was only sent can be waited for.
        signal.pthread_sigmask(signal.SIG_BLOCK, _FAULTS)
        threading.Thread(target=lambda: stop(signal.sigwait(_FAULTS)), name="signals", daemon=True).start()


def _has_terminal() -> bool:
    """Whether the process is in the foreground of a terminal that is still open."""
    try:
        return sys.platform != "win32" and os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return False
