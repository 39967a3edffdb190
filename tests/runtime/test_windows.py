"""What is written for Windows, against stand-ins for its calls."""

import asyncio
import ctypes
import os
import queue
import socket
import subprocess
import sys
import threading
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from stirsense.runtime import windows


def test_a_failed_accept_is_tried_again_until_the_listener_closes():
    outcomes = [OSError(64, "the network name is no longer available")] * 2 + ["a client", OSError("closed")]

    async def accept(_):
        if isinstance(outcome := outcomes.pop(0), OSError):
            raise outcome
        return outcome

    with socket.socket() as listener:
        assert asyncio.run(windows.accept_until_one_works(accept, listener)) == "a client"
    with pytest.raises(OSError, match="closed"):
        asyncio.run(windows.accept_until_one_works(accept, listener))


def test_closing_the_console_and_shutting_down_stop_the_service_and_wait_for_it():
    causes, procedures, library = queue.Queue(), queue.Queue(), MagicMock()
    library.CreateWindowExW.return_value, library.GetMessageW.return_value = 1, 0
    library.SetWindowLongPtrW.side_effect = lambda _, __, procedure: procedures.put(procedure)

    def function_type(*types):
        return lambda given: ctypes.CFUNCTYPE(*types)(given) if callable(given) else lambda *_: 1

    windows.catch_endings(causes.put, SimpleNamespace(WinDLL=lambda _: library, WINFUNCTYPE=function_type))
    on_console, on_message = library.SetConsoleCtrlHandler.call_args[0][0], procedures.get(timeout=60)
    ctrl_c, logoff_of_another, may_it_end, it_does_not_end = (0,), (5,), (1, 0x11, 0, 0), (1, 0x16, 0, 0)
    assert [on_console(*ctrl_c), on_console(*logoff_of_another)] == [0, 0]
    assert [on_message(*may_it_end), on_message(*it_does_not_end)] == [1, 1] and causes.empty()
    for handler, event, word in ((on_console, (2,), "console"), (on_message, (1, 0x16, 1, 0), "session")):
        (thread := threading.Thread(target=handler, args=event, daemon=True)).start()
        assert word in causes.get(timeout=60)
        thread.join(0.05)
        assert thread.is_alive()


@pytest.mark.parametrize(
    ("variable", "printed"), [("PYTHONIOENCODING", rb"\u03c1"), ("LC_ALL", "ρ".encode())]
)
def test_redirected_output_takes_any_letter(variable, printed):
    script = "from stirsense import cli; cli.app = lambda **_: print(chr(0x3C1), end=''); cli.main()"
    narrow = {"PYTHONUTF8": "0", "PYTHONIOENCODING": "", variable: "C" if variable == "LC_ALL" else "cp1252"}
    assert subprocess.check_output([sys.executable, "-c", script], env=os.environ | narrow) == printed
