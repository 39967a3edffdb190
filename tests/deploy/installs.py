"""The package as users install it, run by a user who has no home and cannot write to it.

It fetches the dependencies and needs root, so .ci/extra.d/installs.sh runs it and `make test` does not.
"""

import pwd
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.plant import free_port
from tests.support.service import Running

CHECKOUT = Path(__file__).parents[2]
NOBODY = pwd.getpwnam("nobody")
AS_NOBODY = {"user": NOBODY.pw_uid, "group": NOBODY.pw_gid, "extra_groups": []}

pytestmark = pytest.mark.timeout(600)


def run(*command):
    subprocess.run(command, check=True, umask=0o022)


def python_for_nobody():
    """This one may lie in root's home."""
    for python in (Path(sys.executable).resolve(), "/usr/bin/python3"):
        check = [python, "-c", "import sqlite3, tomllib"]
        try:
            if subprocess.run(check, cwd="/", **AS_NOBODY).returncode == 0:
                return python
        except OSError:
            continue
    pytest.fail("there is no Python 3.11 or later that the user nobody may run")


@pytest.fixture(scope="module")
def folder():
    with tempfile.TemporaryDirectory() as name:  # pytest's own are closed to other users
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "tmp").mkdir()
        shutil.chown(folder / "tmp", NOBODY.pw_uid)
        run(python_for_nobody(), "-m", "venv", "--without-pip", folder / "venv")
        yield folder


def install(folder, source):
    pip = [sys.executable, "-m", "pip", "--quiet", "--python", folder / "venv/bin/python"]
    run(*pip, "uninstall", "--yes", "stirsense")
    run(*pip, "install", "--constraint", CHECKOUT / "constraints.txt", source)


def run_demo(folder):
    """Until it has served an estimate and the page. Returns its log."""
    port = free_port()
    ports = ["--http-port", port, "--opcua-port", free_port(), "--plant-port", free_port()]
    program = ["env", "-i", "HOME=/nonexistent", f"TMPDIR={folder / 'tmp'}", folder / "venv/bin/stirsense"]
    with Running(port, "demo", *ports, program=program, cwd=folder, **AS_NOBODY) as demo:
        demo.wait_for("/readyz")
        assert 0 < demo.estimate()["states"]["CA1"]["value"] < 2
        assert "<html" in demo.http.get("/").text
        demo.process.terminate()
        assert demo.process.wait(30) == 0
        assert "Traceback" not in demo.log
        return demo.log


def test_a_wheel_runs_the_demo_and_compiles_only_at_its_first_start(folder):
    run(sys.executable, "-m", "pip", "--quiet", "wheel", "--no-deps", "--wheel-dir", folder, CHECKOUT)
    install(folder, *folder.glob("*.whl"))
    assert "compiling" in run_demo(folder)
    assert "compiling" not in run_demo(folder)


def test_an_install_from_git_runs_the_demo(folder):
    install(folder, f"git+{CHECKOUT.as_uri()}")
    run_demo(folder)
