"""The measured plants: how their files are read, which lab results are given, and which are scored."""

import csv
import tomllib
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from stirsense.config import UnitConfig

DIGESTER_STARTS = [date(2021, 6, 28) + timedelta(days=30 * each) for each in range(5)]
WEDNESDAY = 2


class Lab(NamedTuple):
    title: str
    sensor: str
    published: str  # the state or output that it measures
    scored: np.ndarray  # by row


class Plant(NamedTuple):
    unit: UnitConfig
    times: np.ndarray  # s
    readings: dict[str, np.ndarray]  # as in the file, by input or sensor
    runs: np.ndarray  # the batch id by row, or blanks
    given: np.ndarray  # by row: whether a method learns its lab results, once it has estimated them
    labs: list[Lab]

    @property
    def tags(self):
        return [name for name in self.readings if name not in {lab.sensor for lab in self.labs}]

    def results(self, lab):
        """In model units, and NaN in rows with none."""
        sensor = self.unit.sensors[lab.sensor]
        return self.readings[lab.sensor] * sensor.scale + sensor.offset

    def given_rows(self, lab):
        return np.flatnonzero(self.given & np.isfinite(self.readings[lab.sensor]))


def read_unit(path):
    (unit,) = tomllib.loads(path.read_text(encoding="utf-8"))["units"].values()
    return unit


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def plant_of(unit, rows, times, given, labs):
    unit = UnitConfig.model_validate(unit)
    readings = {
        name: np.array([float(row[source.column or name].strip() or "nan") for row in rows])
        for name, source in unit.sources.items()
    }
    runs = np.array([row[unit.run.id.column] if unit.run else "" for row in rows])
    return Plant(unit, np.array(times, float), readings, runs, np.full(len(rows), given), labs)


def without_equations(plant):
    """Every input and continuous sensor becomes a tag to regress on."""
    unit, labs = plant.unit, [lab._replace(published=lab.sensor) for lab in plant.labs]
    kept = {"sampled", "sd", "relative_sd", "scale", "offset"}
    tables = {
        "sample_period": f"{unit.sample_period}s",
        "model": {"kind": "regression"},
        "inputs": {name: {} for name in plant.tags},
        "sensors": {lab.sensor: unit.sensors[lab.sensor].model_dump(include=kept) for lab in labs},
    }
    runs = {"run": {"id": {}}} if unit.run else {}
    return plant._replace(unit=UnitConfig.model_validate(tables | runs), labs=labs)


def digester(folder, start=DIGESTER_STARTS[0]):
    """Wednesday's results are given. The other days' are scored, after the first 90 days."""
    rows = read_rows(folder / "digester.csv")
    days = np.array(
        [(date(int(row["Year"]), int(row["Month"]), int(row["Day"])) - start).days for row in rows]
    )
    rows, days = np.array(rows)[days >= 0], days[days >= 0]
    given = (start.weekday() + days) % 7 == WEDNESDAY
    scored = ~given & (days > 90)
    labs = [Lab("acids", "VFAlab", "VFA", scored), Lab("alkalinity", "Zlab", "Z", scored)]
    return plant_of(read_unit(folder / "digester.toml"), rows, 86400 * days, given, labs)


def polymer(folder, one_in=1):
    """Scored after row 1,000: on the results withheld, or on all if none is."""
    rows = read_rows(folder / "polymer.csv")
    stamps = [
        datetime.strptime(row[""], "%m/%d/%Y %H:%M" if "/" in row[""] else "%m-%d-%y %H:%M") for row in rows
    ]
    times = [stamp.replace(tzinfo=UTC).timestamp() for stamp in stamps]
    index = np.arange(len(rows))
    given = index % one_in == 0
    slipped = np.array([float(row["MFR"].strip() or "nan") >= 30 for row in rows])  # tenfold; still given
    scored = (given if one_in == 1 else ~given) & (index > 1000) & ~slipped
    labs = [Lab("melt flow", "MFR", "melt_flow", scored)]
    return plant_of(read_unit(folder / "polymer.toml"), rows, times, given, labs)


def sulphur(folder):
    """The analysers' every thirtieth minute is given. The others are scored, after minute 4,000."""
    lines = (folder / "sulphur.txt").read_text(encoding="utf-8").splitlines()[1:]
    names = ["u1", "u2", "u3", "u4", "u5", "H2S", "SO2"]
    rows = [dict(zip(names, line.split(), strict=True)) for line in lines if line.strip()]
    minutes = np.arange(len(rows))
    given = minutes % 30 == 0
    labs = [Lab(gas, gas, gas, ~given & (minutes > 4000)) for gas in ("H2S", "SO2")]
    return plant_of(read_unit(folder / "sulphur.toml"), rows, 60 * minutes, given, labs)


def coryne(folder):
    """Every result is given. The second batch is scored."""
    rows = read_rows(folder / "coryne.csv")
    labs = [Lab("biomass", "lab", "X", np.array([row["run"] == "B2" for row in rows]))]
    return plant_of(read_unit(folder / "coryne.toml"), rows, 60 * np.arange(len(rows)), True, labs)


def ecoli(folder, scored_from="R2", without=None):
    """Every result is given. All are scored but R4's biomass, which was written ten times too low."""
    unit = read_unit(folder / "ecoli.toml")
    unit |= {"run": {"id": {"column": "Batch"}}, "inputs": {"charge": {}}}
    unit["model"]["states"]["S"] |= {"initial": "charge", "initial_sd": "0.05 * charge"}
    rows = [row for row in read_rows(folder / "ecoli.csv") if row["Batch"] != without]
    runs = np.array([row["Batch"] for row in rows])
    times = np.array([3600 * float(row["Time (h)"]) for row in rows])
    for run in dict.fromkeys(runs):  # each counts from zero, so start it a sample after the one before
        first = np.argmax(runs == run)
        times[runs == run] += times[:first].max(initial=0) + 1800
    scored = runs >= scored_from
    labs = [Lab("biomass", "Xlab", "X", scored & (runs != "R4")), Lab("glucose", "Slab", "S", scored)]
    return plant_of(unit, rows, times, True, labs)
