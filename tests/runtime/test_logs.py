import logging
import os
import sys

from stirsense.runtime.logs import (
    ABOUT_ONE_THING,
    OF_ONE_KIND,
    SAME_LINES,
    WINDOW,
    RateLimiter,
    logging_to_stderr,
)

log = logging.getLogger("stirsense.test")


def line(message, *arguments):
    return logging.makeLogRecord({"msg": message, "args": arguments})


def test_floods_are_cut_counted_and_hide_nothing_else():
    limiter = RateLimiter()
    limiter.turn(WINDOW)
    assert sum(limiter.admits(line("link lost")) for _ in range(100)) == SAME_LINES
    assert sum(limiter.admits(line("%s: spike of %d", "u", k)) for k in range(100)) == ABOUT_ONE_THING
    assert limiter.admits(line("%s: spike of %d", "another", 1))
    assert sum(limiter.admits(line("%s is frozen", f"u{k}")) for k in range(100)) == OF_ONE_KIND
    assert limiter.turn(1.5 * WINDOW) is None
    left_out = 300 - SAME_LINES - ABOUT_ONE_THING - OF_ONE_KIND
    assert limiter.turn(2 * WINDOW) == f"{left_out} repeated lines were left out; the last was: u99 is frozen"
    assert limiter.admits(line("link lost"))


def test_outside_text_stays_on_its_line(capsys):
    with logging_to_stderr("info"):
        log.warning("tag %s", "a\nERROR b\x1b[2J")
    (written,) = capsys.readouterr().err.splitlines()
    assert written.endswith(r"Z WARNING tag a\x0aERROR b\x1b[2J")


def test_a_pipe_that_nobody_reads_does_not_stop_the_caller(monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(writing, "w") as pipe, os.fdopen(reading, "rb") as reader:
        monkeypatch.setattr(sys, "stderr", pipe)
        with logging_to_stderr("info"):
            for k in range(3):
                log.warning(f"{k} {'x' * 200_000}")
        assert all(f" {k} xxx".encode() in reader.readline() for k in range(3))
