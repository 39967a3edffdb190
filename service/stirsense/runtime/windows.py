"""What Windows needs in place of uvloop and of signals. It has not been run there."""

import asyncio
import ctypes
import logging
import sys
import threading
from collections.abc import Awaitable, Callable
from socket import socket
from typing import Any

log = logging.getLogger(__name__)

_CONSOLE_CAUSES = {2: "the closing of its console", 6: "the shutdown of Windows"}  # Ctrl-C is a signal
_WM_ENDSESSION, _GWLP_WNDPROC = 0x16, -4
_ACCEPT_PAUSE = 0.05
_callbacks: list[object] = []  # Windows holds only their addresses


if sys.platform == "win32":

    class _Proactor(asyncio.IocpProactor):
        def accept(self, listener: socket) -> "asyncio.Future[Any]":
            return asyncio.ensure_future(accept_until_one_works(super().accept, listener))

    def new_loop() -> asyncio.AbstractEventLoop:
        """The selector loop is no way out: on Windows it fails past 512 sockets."""
        return asyncio.ProactorEventLoop(_Proactor())


async def accept_until_one_works(accept: Callable[[socket], Awaitable[Any]], listener: socket) -> Any:
    """asyncio closes a listener for good if one client goes away while it is accepted (cpython 93821)."""
    while True:
        try:
            return await accept(listener)
        except OSError:
            if listener.fileno() == -1:
                raise
            await asyncio.sleep(_ACCEPT_PAUSE)


def catch_endings(stop: Callable[[str], None], system: Any = ctypes) -> None:
    """Windows ends the process as soon as a handler returns, so each waits for the service's own exit."""

    def stop_and_wait(cause: str) -> None:
        stop(cause)
        threading.Event().wait()

    def on_console_event(event: int) -> bool:
        if event in _CONSOLE_CAUSES:
            stop_and_wait(_CONSOLE_CAUSES[event])
        return False

    _callbacks.append(system.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_console_event))
    system.WinDLL("kernel32").SetConsoleCtrlHandler(_callbacks[-1], True)
    threading.Thread(target=_watch_session, args=(stop_and_wait, system), name="session", daemon=True).start()


def _watch_session(stop_and_wait: Callable[[str], None], system: Any) -> None:
    """A process that has loaded user32, as Python does, hears of a shutdown only through a window."""
    user32, pointer, number = system.WinDLL("user32"), ctypes.c_void_p, ctypes.c_ssize_t
    signature = number, pointer, ctypes.c_uint, ctypes.c_size_t, number
    default = system.WINFUNCTYPE(*signature)(("DefWindowProcW", user32))

    def on_message(window: int, message: int, is_ending: int, detail: int) -> int:
        if message == _WM_ENDSESSION and is_ending:
            stop_and_wait("the end of the Windows session")
        return default(window, message, is_ending, detail)

    user32.CreateWindowExW.restype = pointer
    window = user32.CreateWindowExW(0, "STATIC", "stirsense", 0, 0, 0, 0, 0, None, None, None, None)
    if not window:
        log.warning("a shutdown of Windows will not be noticed, and will leave the quality tags as they are")
        return
    _callbacks.append(procedure := system.WINFUNCTYPE(*signature)(on_message))
    user32.SetWindowLongPtrW(pointer(window), _GWLP_WNDPROC, procedure)
    message = ctypes.create_string_buffer(64)  # a MSG
    while user32.GetMessageW(message, None, 0, 0) > 0:
        user32.DispatchMessageW(message)
