"""The package as users install it, run by a user who has no home and cannot write to it.

It fetches the dependencies and needs root, so .ci/extra.d/installs.sh runs it and `make test` does not.
"""

import pwd
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.plant import free_port
from tests.support.service import Running

CHECKOUT = Path(__file__).parents[2]
NOBODY = pwd.getpwnam("nobody")
AS_NOBODY = {"user": NOBODY.pw_uid, "group": NOBODY.pw_gid, "extra_groups": []}
NEWEST_PYTHON = "3.15"
IMPORT_ALL = """
import importlib, pkgutil, stirsense
for module in pkgutil.walk_packages(stirsense.__path__, "stirsense."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
"""

pytestmark = pytest.mark.timeout(600)


def run(*command):
    subprocess.run(command, check=True, umask=0o022)


def for_nobody(*pythons):
    """The first that this user may run. Some lie in root's home."""
    for python in filter(None, pythons):
        check = [python, "-c", "import sqlite3, tomllib"]
        with suppress(OSError):
            if subprocess.run(check, cwd="/", **AS_NOBODY).returncode == 0:
                return python
    return None


def newest_python(folder):
    if python := for_nobody(shutil.which(f"python{NEWEST_PYTHON}")):
        return python
    assert shutil.which("micromamba"), f"this needs python{NEWEST_PYTHON} or micromamba on the path"
    channel = "--override-channels", "--channel", "conda-forge"
    run("micromamba", "create", "-qy", "--prefix", folder / "python", *channel, f"python={NEWEST_PYTHON}")
    return folder / "python/bin/python"


def lowest_versions():
    wanted = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [re.sub(r">=([\d.]+)[^;]*", r"==\1", each, count=1) for each in wanted]


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:  # pytest's own are closed to other users
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "tmp").mkdir()
        shutil.chown(folder / "tmp", NOBODY.pw_uid)
        yield folder


def install(folder, python, pip_from, *arguments):
    run(python, "-m", "venv", "--without-pip", folder / "venv")
    pip = pip_from, "-m", "pip", "-qq", "--python", folder / "venv/bin/python"
    run(*pip, "install", "--no-compile", "--only-binary=:all:", *arguments)
    # It also leaves the byte code of just those modules that are in use, which `nobody` could not write.
    run(folder / "venv/bin/python", "-I", "-c", IMPORT_ALL)
    for words, code in ((["serve", "--help"], 0), (["serve"], 2)):  # typer and click must agree
        done = subprocess.run([folder / "venv/bin/stirsense", *words], capture_output=True, text=True)
        assert (done.returncode, "Usage:" in done.stdout + done.stderr) == (code, True), done.stderr


def run_demo(folder):
    """Until it has served an estimate and the page. Returns its log."""
    port = free_port()
    ports = ["--http-port", port, "--opcua-port", free_port(), "--plant-port", free_port()]
    program = ["env", "-i", "HOME=/nonexistent", f"TMPDIR={folder / 'tmp'}", folder / "venv/bin/stirsense"]
    with Running(port, "demo", *ports, program=program, cwd=folder, **AS_NOBODY) as demo:
        demo.wait_for("/readyz")
        assert 0 < demo.estimate()["states"]["CA1"]["value"] < 2
        assert "<html" in demo.http.get("/").text
        result = {"unit": "train1", "time": demo.estimate()["time"], "values": {"lab": 0.43}}
        offer = {"Connection": "Upgrade", "Upgrade": "h2c"}  # declining it relies on uvicorn's internals
        assert demo.http.post("/lab", json=result, headers=offer).is_success
        for route in ("lab", "history", "events", "units/train1", "validation", "metrics", "openapi.json"):
            assert demo.http.get(f"/{route}").is_success, route
        demo.process.terminate()
        assert demo.process.wait(30) == 0
        assert "Traceback" not in demo.log
        return demo.log


def test_a_wheel_runs_the_demo_on_the_lowest_versions_and_compiles_only_at_its_first_start(folder):
    python = for_nobody(Path(sys.executable).resolve(), "/usr/bin/python3")
    assert python, "there is no Python 3.11 or later that the user nobody may run"
    run(sys.executable, "-m", "pip", "--quiet", "wheel", "--no-deps", "--wheel-dir", folder, CHECKOUT)
    install(folder, python, sys.executable, *folder.glob("*.whl"), *lowest_versions())
    assert "compiling" in run_demo(folder)
    assert "compiling" not in run_demo(folder)


def test_an_install_from_git_runs_the_demo_on_the_newest_python(folder):
    pinned = "--constraint", CHECKOUT / "constraints.txt"
    python = newest_python(folder)  # an older pip does not run on it
    install(folder, python, python, *pinned, f"git+{CHECKOUT.as_uri()}")
    run_demo(folder)
