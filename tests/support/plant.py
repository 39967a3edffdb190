"""The simulated plant as a process on a free port."""

import os
import socket
import subprocess
import sys


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class PlantSim:
    """`with PlantSim("--units", "3") as plant:`. It cannot outlive its parent, which holds its stdin."""

    def __init__(self, *arguments, port=None, env=None):
        self.port = port or free_port()
        self.endpoint = f"opc.tcp://127.0.0.1:{self.port}"
        self.process = None
        self._arguments = [str(each) for each in arguments]
        self._env = os.environ | (env or {})

    def start(self):
        """Returns once it serves."""
        command = [sys.executable, "-m", "plant_sim", "--port", str(self.port), "--stdin", *self._arguments]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=self._env
        )
        if not self.process.stdout.readline().startswith("ready"):
            self.kill()
            raise RuntimeError(f"{command} did not start")
        return self

    def send(self, line):
        """Switches a fault, and returns once that is done. A sensor's fault shows from the next scan."""
        print(line, file=self.process.stdin, flush=True)
        if (answer := self.process.stdout.readline().strip()) != "ok":
            raise ValueError(answer)

    def kill(self):
        if self.process:
            with self.process:
                self.process.kill()
            self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
