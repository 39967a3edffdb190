"""The processes of the soak test: the simulated plant, the service, and a client of its hosted server."""

import logging
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import tomlkit
from asyncua import ua
from asyncua.sync import Client

from plant_sim.plant import Plant
from stirsense.examples import example_text
from tests.support.plant import PlantSim, free_port
from tests.support.service import Running, read_tags

UNITS = {"train1": 3, "train2": 2, "train3": 1}
PERIOD = 0.2


def unit_table(name: str, reactors: int) -> dict:
    """The shipped train, cut to size, with a late window short enough to fill early in the run."""
    unit = tomllib.loads(example_text("train").replace("train1", name))["units"][name]
    sensors = {key: each for key, each in unit["sensors"].items() if key == "lab" or key[-1] <= str(reactors)}
    for species in ("CA", "CB", "CC"):
        node = f"nsu=urn:plant-sim;s={name}.{species}{reactors}"
        sensors[f"{species}{reactors}"] = unit["sensors"][f"{species}3"] | {"node": node}
    model = unit["model"] | {"reactors": reactors}
    return unit | {"sample_period": f"{PERIOD}s", "late_window": "3min", "model": model, "sensors": sensors}


class Rig:
    def __init__(self, folder: Path, seed: int, log: Path | None) -> None:
        self.plant = PlantSim("--period", PERIOD, "--seed", seed, "--plc")
        self._twin = Plant(list(UNITS.values()), PERIOD, seed)
        self._http_port, self._hosted_port = free_port(), free_port()
        self._config = folder / "soak.toml"
        self._log = log
        self._serving = ExitStack()
        self.analysed: list[tuple[float, str, float]] = []  # when, in which unit, and what for A
        self.tables: dict = {
            "plant": {"endpoint": self.plant.endpoint, "heartbeat": "nsu=urn:plant-sim;s=heartbeat"},
            "http": {"port": self._http_port},
            "opcua_server": {"port": self._hosted_port},
            "store": {"path": "soak.db", "max_size_mb": 10},
            "units": {name: unit_table(name, reactors) for name, reactors in UNITS.items()},
        }
        self.save()
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)

    def __enter__(self) -> Self:
        try:
            self.plant.start()
            self._plant_started = time.monotonic()
            self.restart_service()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._serving.close()
        self.plant.kill()

    def save(self, text: str | None = None) -> None:
        self._config.write_text(text or tomlkit.dumps(self.tables))

    def written(self, unit: str) -> list[float]:
        """CA1 and the quality, as the plant has them."""
        names = f"{unit}.CA1_estimate", f"{unit}.estimate_quality"
        return [each.Value.Value for each in read_tags(self.plant.endpoint, "urn:plant-sim", *names)]

    def restart_service(self) -> None:
        self._serving.close()
        self.service = self._serving.enter_context(Running(self._http_port, "serve", self._config))
        self._serving.callback(self._keep_log)
        self.service.wait_for("/readyz")
        client = Client(f"opc.tcp://127.0.0.1:{self._hosted_port}", timeout=30, watchdog_intervall=30)
        self._client = self._serving.enter_context(client)
        self._namespace = client.get_namespace_index("urn:stirsense")

    def hosted(self, *names: str) -> list[ua.DataValue]:
        nodes = [self._client.get_node(ua.NodeId(name, self._namespace)) for name in names]
        return self._client.read_attributes(nodes)

    def truth(self, unit: str) -> dict[str, float]:
        """As of the estimate that is on show now, which is about two scans old."""
        while self._twin.next_time <= max(0, time.monotonic() - self._plant_started - PERIOD):
            moment, readings = self._plant_started + self._twin.next_time, self._twin.scan()
            for name, reactors in UNITS.items():
                if result := readings.get(f"{name}.CA{reactors}"):
                    self.analysed.append((moment, name, result.value))
        return self._twin.trains[unit].truth

    def _keep_log(self) -> None:
        if self._log:
            with self._log.open("a") as file:
                file.write(self.service.log)
