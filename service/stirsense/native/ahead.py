"""Compiles entry points in a second process, while the first compiles others. numba uses one core."""

import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

LONGEST_WAIT = 300.0  # then the first process compiles it itself
_WORKER = "stirsense.native.worker"


def start(function: Callable[[Any], None]) -> "subprocess.Popen[bytes] | None":
    """None where there is no second core, or no Python to start."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores > 1 and sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            return subprocess.Popen(
                [sys.executable, "-P", "-m", _WORKER, function.__module__, function.__name__],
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
