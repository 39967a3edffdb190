"""Runs what the containers run as local processes. Only addresses, ports and folders are changed."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import pytest
import yaml

from tests.support.plant import free_port

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
_FOLDERS = r"/(?:etc|opt|run|var/lib)/stirsense|/etc/prometheus|(?<==)/prometheus"
_HOSTS = r"0\.0\.0\.0|\b(?:dcs\.plant\.example|plant|stirsense)(?=:\d)"
_PORTS = ("4840", "4841", "8000", "9090")


def tool(name):
    """Those that are not Debian's count only from this environment, where their versions are known."""
    from_debian = name in ("prometheus", "promtool", "docker-compose", "systemd-analyze")
    found = shutil.which(name, path=None if from_debian else Path(sys.executable).parent)
    return found or pytest.skip(f"{name} is not installed")


def run(name, *arguments, **options):
    """The output of a command that must succeed."""
    options = {"cwd": ROOT, "text": True, "capture_output": True} | options
    done = subprocess.run([tool(name), *map(str, arguments)], **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def eventually(probe, seconds=120):
    deadline = time.monotonic() + seconds
    while True:
        with suppress(httpx.TransportError):
            if found := probe():
                return found
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.3)


def dockerfile(instruction):
    """The arguments of each such instruction."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
    return re.findall(rf"^{instruction} +(.*)", text, re.MULTILINE)


def image_command(instruction):
    (arguments,) = dockerfile(instruction)
    return json.loads(arguments[arguments.index("[") :])


class Machine:
    def __init__(self, folder):
        self.folder = folder
        self.ports = {port: str(free_port()) for port in _PORTS}
        self.processes = {}
        self.client = httpx.Client(base_url=self.local("http://127.0.0.1:8000"), timeout=30, trust_env=False)
        self.environment = dict(os.environ)

    def use_image_environment(self):
        image = dict(pair.split("=", 1) for pair in shlex.split(dockerfile("ENV")[0]))
        levels = [each.removeprefix("CPU=") for each in dockerfile("ARG") if each.startswith("CPU=")]
        image["NUMBA_CPU_NAME"] = levels[0 if os.uname().machine == "x86_64" else 1]
        self.environment |= {key: self.local(image[key]) for key in image.keys() - {"PATH"}}

    def local(self, text):
        def replace(match):
            if match[1]:
                return f"{self.folder}{match[1]}"
            return "127.0.0.1" if match[2] else self.ports[match[3]]

        return re.sub(rf"({_FOLDERS})|({_HOSTS})|\b({'|'.join(_PORTS)})\b", replace, text)

    def path(self, inside):
        return self.folder / inside.lstrip("/")

    def mount(self, source, inside):
        if source.is_dir():
            for each in source.iterdir():
                self.mount(each, f"{inside}/{each.name}")
        else:
            self.write(inside, source.read_text())

    def write(self, inside, text):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(inside).write_text(self.local(text))

    def start(self, name, command, **variables):
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                self._command(command),
                cwd=self.folder,
                env=self.environment | variables,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def succeeds(self, command):
        return subprocess.run(self._command(command), capture_output=True).returncode == 0

    def wait(self, probe):
        """Like `eventually`, but gives up when a process has ended."""

        def while_running():
            for name, process in self.processes.items():
                assert process.poll() is None, self.log(name)
            return probe()

        return eventually(while_running)

    def stop(self, name):
        process = self.processes.pop(name)
        process.terminate()
        try:
            return process.wait(10)  # as long as Docker waits
        finally:
            process.kill()

    def close(self):
        self.client.close()
        for process in self.processes.values():
            process.kill()
            process.wait()

    def _command(self, command):
        return [tool(command[0]), *map(self.local, command[1:])]
