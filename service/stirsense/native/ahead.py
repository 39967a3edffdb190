"""Compiles entry points in a second process, while the first compiles others. numba uses one core."""

import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

LONGEST_WAIT = 300.0  # then the first process compiles it itself
_PULSE_SECONDS = 0.5


def start(function: Callable[[Any], None]) -> "subprocess.Popen[bytes] | None":
    """None where there is no second core, or no Python to start."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores > 1 and sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            return subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, function.__module__, function.__name__],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
    return None


def finish(process: "subprocess.Popen[bytes]", key: str) -> bytes | None:
    """What the cache should hold under `key`. None if the process failed or hung, or saw other sources."""
    with process:
        try:
            output, _ = process.communicate(timeout=LONGEST_WAIT)
        except subprocess.TimeoutExpired:
            process.kill()
            return None
    name, _, stored = output.lstrip().partition(b"\n")
    return stored if process.returncode == 0 and name == key.encode() else None


def _compile_for_parent(module: str, name: str) -> None:
    writing = threading.Lock()

    def end_with_parent() -> None:
        # By writing: on Windows, a thread that waits for piped input deadlocks the import of NumPy.
        with suppress(OSError):
            while not threading.Event().wait(_PULSE_SECONDS):
                with writing:
                    os.write(1, b"\n")
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    from stirsense.native.compiler import compile_all, key_of, serialised

    compiled = compile_all([getattr(importlib.import_module(module), name)])
    writing.acquire()
    sys.stdout.buffer.write(f"{key_of(f'{module}.{name}')}\n".encode() + serialised(compiled, None))
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    _compile_for_parent(*sys.argv[1:])
