"""The service, wired to a simulated plant that runs as its child process."""

import asyncio
import logging
import subprocess
import sys
from contextlib import AsyncExitStack
from functools import partial

import tomlkit

from stirsense.config import Config, parse_config
from stirsense.errors import StirsenseError
from stirsense.examples import example_text
from stirsense.ports import listen
from stirsense.runtime.service import Service

log = logging.getLogger(__name__)

REACTORS = (3, 2, 1)
# The single tank settles soonest. The loss is a twelfth of its jacket's heat transfer, and not in its model.
FLAW = "heat-loss train3.T1 0.02 at=1min"
_PERIOD = "0.6s"
_TAG = "nsu=urn:plant-sim;s="


def demo_config(http_port: int, opcua_port: int, plant_port: int) -> Config:
    tables = {
        "plant": {"endpoint": f"opc.tcp://127.0.0.1:{plant_port}", "truth": _TAG + "truth.{unit}.{state}"},
        "http": {"port": http_port},
        "opcua_server": {"port": opcua_port},
        "units": {
            **{f"train{k}": train_tables(f"train{k}", count, _PERIOD) for k, count in enumerate(REACTORS, 1)},
            "batch1": batch_tables("batch1", _PERIOD),
            **tomlkit.parse(example_text("column")).unwrap()["units"],
        },
    }
    return parse_config(tomlkit.dumps(tables), "demo")


def _tag(unit: str, key: str, **settings: object) -> dict[str, object]:
    return {"node": f"{_TAG}{unit}.{key}", **settings}


def train_tables(name: str, reactors: int, period: str) -> dict[str, object]:
    """The configuration of one of the simulated plant's trains."""
    tag = partial(_tag, name)
    tanks = range(1, reactors + 1)
    temperatures = [f"{kind}{tank}" for tank in tanks for kind in ("T", "Tj")]
    concentrations = [f"C{species}{tank}" for tank in tanks for species in "ABC"]
    return {
        "sample_period": period,
        "model": {"kind": "cstr_train", "reactors": reactors},
        "inputs": {
            **{key: tag(key) for key in ("F0", "T0", "Tj0")},
            "CA0": {"value": 2.0},
            "CB0": {"value": 2.0, "sd": 0.2, "drift": 0.01},
        },
        "sensors": {
            **{key: tag(key, sd=0.05) for key in temperatures},
            **{key: tag(key, sd=0.005, sampled=True, delay="30s") for key in concentrations[-3:]},
            "lab": {"measures": "CA1", "sd": 0.01, "sampled": True},
        },
        "write": {
            **{key: tag(f"{key}_estimate") for key in concentrations},
            **{key: tag(f"estimate_{key}") for key in ("quality", "heartbeat")},
        },
    }


def batch_tables(name: str, period: str) -> dict[str, object]:
    """The configuration of one of its fed-batch units: A is charged and dosed, B is fed, and they make C."""
    tag = partial(_tag, name)

    def state(rate: str, initial: float | str, sd: float, noise: float, uom: str) -> dict[str, object]:
        return {"rate": rate, "initial": initial, "initial_sd": sd, "noise": noise, "min": 0, "uom": uom}

    return {
        "sample_period": period,
        "run": {"id": tag("batch_id")},
        "model": {
            "kind": "equations",
            "time_unit": "min",
            "parameters": {"activity": {"value": 1.0, "sd": 0.15, "min": 0, "per_run": True}},
            "let": {"r": "3 * activity * exp(5000 / 330 - 5000 / T) * A * B", "D": "F / V"},
            "states": {
                "A": state("-D * A - r", "charge / 100", 0.02, 0.002, "mol/L"),
                "B": state("D * (5 - B) - r", 0.0, 0.001, 0.002, "mol/L"),
                "C": state("-D * C + r", 0.0, 0.001, 0.002, "mol/L"),
                "V": state("F", 100.0, 0.5, 0.02, "L"),
                "T": state("D * (320 - T) + 20 * r + 200 / V * (330 - T)", 330.0, 0.2, 0.05, "K"),
            },
            "events": {"dose": {"when": "dose_valve > 0", "set": {"A": "A + 30 / V"}}},
        },
        "outputs": {"conversion": {"expression": "100 * C / (A + C)", "uom": "%", "min": 0, "max": 100}},
        "inputs": {
            "charge": tag("charge", uom="mol"),
            "F": tag("F", uom="L/min"),
            "dose_valve": tag("dose_valve"),
        },
        "sensors": {
            "T": tag("T", sd=0.05),
            "V": tag("V", sd=0.1),
            "C": tag("C", sd=0.005, sampled=True, every="20s"),
            "lab": {"measures": "A", "sd": 0.01, "sampled": True},
        },
        "write": {
            **{key: tag(f"{key}_estimate") for key in ("conversion", "A")},
            **{key: tag(f"estimate_{key}") for key in ("quality", "heartbeat")},
        },
    }


async def run_demo(http_port: int, opcua_port: int, plant_port: int) -> None:
    if len({http_port, opcua_port, plant_port}) < 3:
        raise StirsenseError("--http-port, --opcua-port and --plant-port must all differ")
    listen("--plant-port", "127.0.0.1", plant_port).close()
    # The plant exits when its standard input closes, so it does not outlive even a killed parent. In a
    # session of its own it misses Ctrl-C, and is still there to be told that the estimates have stopped.
    command = [sys.executable, "-P", "-m", "plant_sim", "--stdin", "--port", str(plant_port)]
    units = ",".join([*map(str, REACTORS), "batch", "column"])
    command += ["--period", _PERIOD, "--units", units, "--fault", FLAW]
    async with AsyncExitStack() as stack:

        async def start_plant() -> None:
            """Once the models are compiled, so that its start-up is there to be watched."""
            plant = await asyncio.create_subprocess_exec(
                *command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
            stack.push_async_callback(_stop, plant)
            if not (plant.stdout and await plant.stdout.readline()):
                raise StirsenseError("the simulated plant did not start")
            log.info("watch train3: in a minute its tank starts to lose heat, which its equations leave out")
            log.info("watch batch1: each batch takes two minutes, with a dose halfway and a pause after it")
            log.info("watch column1: it has no equations, and learns its impurity from the tags")

        await Service(demo_config(http_port, opcua_port, plant_port)).run(start_plant)


async def _stop(plant: asyncio.subprocess.Process) -> None:
    if plant.returncode is None:
        plant.kill()  # it keeps nothing
    await plant.wait()
