"""What signals and a terminal do to the process. A stand-in for the service keeps each start short."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

PROGRAM = """
import asyncio, ctypes, fcntl, resource, signal, sys, termios, time
from concurrent.futures import ThreadPoolExecutor
from stirsense.runtime.process import run_until_stopped

async def main():
    try:
        print("up", flush=True)
        if "fail" in sys.argv:
            asyncio.get_running_loop().run_in_executor(ThreadPoolExecutor(), time.sleep, 600)
            raise KeyError("a slip")
        if "crash" in sys.argv:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            ctypes.string_at(8)
        await asyncio.sleep(600)
    finally:
        print("signing off", flush=True)
        await asyncio.sleep(0.2 if "slow" in sys.argv else 0)
        print("signed off", flush=True)

signal.signal(signal.SIGHUP, signal.SIG_IGN if "nohup" in sys.argv else signal.SIG_DFL)
if "terminal" in sys.argv:
    fcntl.ioctl(0, termios.TIOCSCTTY, 0)
run_until_stopped(main, "info", None if "demo" in sys.argv else lambda: print("reload", flush=True))
"""


@contextmanager
def running(*words, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE):
    command = [sys.executable, "-c", PROGRAM, *words]
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, stdin=stdin, stderr=stderr, **options) as process:
        try:
            assert process.stdout.readline() == "up\n"
            yield process
        finally:
            process.kill()


def ends_cleanly(process):
    return process.stdout.read().endswith("signed off\n") and process.wait(30) == 0


def test_the_kernel_has_no_default_left_that_would_end_or_suspend_it():
    with running() as process:
        status = Path(f"/proc/{process.pid}/status").read_text()
    fields = dict(line.split(":", 1) for line in status.splitlines())
    taken = int(fields["SigCgt"], 16) | int(fields["SigIgn"], 16) | int(fields["SigBlk"], 16)
    left = {number.name for number in signal.valid_signals() if not taken >> (number - 1) & 1}
    assert left <= {"SIGKILL", "SIGSTOP", "SIGCHLD", "SIGCONT", "SIGURG", "SIGWINCH"}


@pytest.mark.parametrize("name", ["SIGQUIT", "SIGUSR1", "SIGALRM", "SIGXCPU", "SIGSEGV", "signal 40"])
def test_a_signal_that_would_end_it_stops_it_cleanly(name):
    with running() as process:
        process.send_signal(getattr(signal, name, 40))
        assert ends_cleanly(process)
        assert f"stopping on {name}" in process.stderr.read()


def test_it_goes_on_through_the_others_and_no_signal_cuts_the_stop_short():
    with running("slow") as process:
        for number in (signal.SIGTSTP, signal.SIGTTOU, signal.SIGPIPE, signal.SIGXFSZ, signal.SIGHUP):
            process.send_signal(number)
        assert process.stdout.readline() == "reload\n"
        process.terminate()
        assert process.stdout.readline() == "signing off\n"
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTSTP):
            process.send_signal(number)
        assert (process.stdout.read(), process.wait(30)) == ("signed off\n", 0)
        assert "Ctrl-Z is ignored" in process.stderr.read()


def test_with_no_file_to_reload_sighup_stops_it():
    with running("demo") as process:
        process.send_signal(signal.SIGHUP)
        assert ends_cleanly(process)


@pytest.mark.parametrize("start", ["plain", "nohup"])
def test_closing_its_terminal_stops_it_unless_it_was_started_to_outlast_that(start):
    terminal, its_side = os.openpty()
    with running("terminal", start, stdin=its_side, stderr=its_side) as process:
        os.close(its_side)
        process.send_signal(signal.SIGHUP)
        assert process.stdout.readline() == "reload\n"
        os.close(terminal)
        if start == "nohup":
            assert process.stdout.readline() == "reload\n"
            process.terminate()
        assert ends_cleanly(process)


def test_an_unexpected_failure_signs_off_and_does_not_wait_for_a_compile():
    with running("fail") as process:
        assert (process.stdout.read(), process.wait(30)) == ("signing off\nsigned off\n", 1)
        assert "KeyError: 'a slip'" in process.stderr.read()


def test_a_real_crash_still_ends_it_so_that_it_can_be_restarted():
    with running("crash") as process:
        assert process.wait(30) == -signal.SIGSEGV
