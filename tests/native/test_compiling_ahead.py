"""The second process that compiles: neither side waits for the other for ever."""

import subprocess
import sys

from stirsense.native import ahead, worker


def python(*arguments, **options):
    return subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, **options)


def test_a_process_that_hangs_is_ended(monkeypatch):
    monkeypatch.setattr(ahead, "LONGEST_WAIT", 0.1)
    process = python("-c", "import time; time.sleep(200)")
    assert ahead.finish(process, "key") is None and process.returncode is not None


def test_signs_of_life_are_no_part_of_the_code():
    process = python("-c", r"import os; os.write(1, b'\n\nkey\n\ncode\n')")
    assert ahead.finish(process, "key") == b"\ncode\n"


def test_it_ends_once_nobody_listens_and_never_reads_its_input(tmp_path):
    (tmp_path / "slow.py").write_text("import time; time.sleep(200)")
    with python("-m", worker.__name__, "slow", "entry", cwd=tmp_path, stdin=subprocess.DEVNULL) as process:
        assert process.stdout.read(1) == b"\n"
        process.stdout.close()
        assert process.wait(100) == 1
