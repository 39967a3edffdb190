"""Writes the equations of a train of jacketed tanks that run A + B -> C."""

from typing import Any

from stirsense.config.base import KeyProblem
from stirsense.config.model import ModelConfig, ParameterConfig, StateConfig
from stirsense.errors import suggestion

INPUT_UNITS = {"F0": "L/min", "CA0": "mol/L", "CB0": "mol/L", "T0": "K", "Tj0": "K"}

# The paper's values.
PARAMETERS = {
    "k0": (5.0e5, "L/(mol·min)"),
    "E": (1.0e4, "cal/mol"),
    "Rg": (1.987, "cal/(mol·K)"),
    "dH": (-4.0e4, "cal/mol"),
    "UA": (1.0e5, "cal/(min·K)"),
    "V": (100.0, "L"),
    "Vj": (50.0, "L"),
    "Fj": (30.0, "L/min"),
    "rho": (1.0e3, "g/L"),
    "cp": (4.18, "cal/(g·K)"),
    "rho_j": (1.0e3, "g/L"),
    "cp_j": (4.18, "cal/(g·K)"),
}
# The default `sd` and `drift`, as shares of the value. Catalysts age faster than jackets foul.
_UNCERTAIN = {"k0": (1.0, 0.01), "UA": (0.1, 0.001), "dH": (0.05, 0.0)}


def train_equations(config: ModelConfig) -> ModelConfig:
    """The same train as an `equations` model, with the configuration's overrides applied."""
    tanks = range(1, (config.reactors or 0) + 1)
    parameters = {f"{name}_{tank}": _parameter(config, name, tank) for tank in tanks for name in PARAMETERS}
    states = {name: each for tank in tanks for name, each in _states(tank, config.carry_product).items()}
    let = {f"r_{i}": f"k0_{i} * exp(-E_{i} / (Rg_{i} * T{i})) * CA{i} * CB{i}" for i in tanks}
    for name in config.parameters.keys() - parameters.keys() - PARAMETERS.keys():
        raise KeyProblem(
            f"parameters.{name}", f"is not the train's{suggestion(name, [*PARAMETERS, *parameters])}"
        )
    for name, override in config.states.items():
        if name not in states:
            raise KeyProblem(f"states.{name}", f"is not the train's{suggestion(name, states)}")
        states[name] = states[name].model_copy(update=override.model_dump(exclude_none=True))
    changes = {"time_unit": "min", "parameters": parameters, "states": states, "let": let | config.let}
    return config.model_copy(update=changes)


def _parameter(config: ModelConfig, name: str, tank: int) -> ParameterConfig:
    value, uom = PARAMETERS[name]
    given: dict[str, Any] = {}
    for key in (name, f"{name}_{tank}"):
        if key in config.parameters:
            given |= config.parameters[key].model_dump(exclude_none=True, exclude_unset=True)
    value = given.get("value", value)
    sd, drift = _UNCERTAIN.get(name, (0.0, 0.0))
    defaults = {
        "value": value,
        "uom": uom,
        "min": None if name == "dH" else 0.0,
        "sd": sd * abs(value),
        "drift": drift * abs(value) if given.get("sd") != 0 else 0.0,
    }
    return ParameterConfig(**defaults | given)


def _states(i: int, carry_product: bool) -> dict[str, StateConfig]:
    # Two feeds of F0 each enter the first tank, so 2·F0 flows through all of them.
    def flow(name: str, inlet: str) -> str:
        return f"2 * F0 / V_{i} * ({inlet} - {name}{i})"

    def concentration(rate: str, initial: float) -> StateConfig:
        return StateConfig(rate=rate, initial=initial, initial_sd=0.3, noise=0.002, min=0.0, uom="mol/L")

    def temperature(rate: str, initial: float) -> StateConfig:
        return StateConfig(rate=rate, initial=initial, initial_sd=30.0, noise=0.02, min=0.0, uom="K")

    first = i == 1
    exchange = f"UA_{i} * (Tj{i} - T{i})"
    heating = f"(-dH_{i} * r_{i} + {exchange} / V_{i}) / (rho_{i} * cp_{i})"
    jacket = f"(Fj_{i} * (Tj0 - Tj{i}) - {exchange} / (rho_j_{i} * cp_j_{i})) / Vj_{i}"
    product_inlet = f"CC{i - 1}" if carry_product and not first else "0"
    return {
        f"CA{i}": concentration(f"{flow('CA', 'CA0 / 2' if first else f'CA{i - 1}')} - r_{i}", float(first)),
        f"CB{i}": concentration(f"{flow('CB', 'CB0 / 2' if first else f'CB{i - 1}')} - r_{i}", float(first)),
        f"CC{i}": concentration(f"{flow('CC', product_inlet)} + r_{i}", 0.0),
        f"T{i}": temperature(f"{flow('T', f'T{i - 1}')} + {heating}", min(275.0 + 25.0 * i, 350.0)),
        f"Tj{i}": temperature(jacket, 370.0),
    }
