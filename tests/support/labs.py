"""Batches of A -> B -> waste with a lab and a slow analyser, and the file that a plant would have of them."""

import csv
import math
from typing import NamedTuple

import numpy as np

from stirsense.config import parse_config

CONFIG = """
[units.r]
run = { id = { column = "Batch" }, active = "charge > 0" }
[units.r.model]
kind = "equations"
time_unit = "s"
parameters = { k = { value = 0.05, sd = 0.02 }, loss = 0.01 }
[units.r.model.states]
A = { rate = "-k * A", initial = "charge", initial_sd = "0.1 * charge", noise = 0.02, uom = "g/L" }
B = { rate = "k * A - loss * B", initial = 0, initial_sd = 0.01, noise = 0.02, uom = "g/L" }
[units.r.inputs]
charge = {}
[units.r.sensors]
B = { sd = 0.05 }
lab = { measures = "A", sd = 0.05, relative_sd = 0.02, sampled = true, scale = 0.001, offset = -1 }
titre = { measures = "B", sd = 0.1, sampled = true }
gc = { measures = "A + 2 * B", sd = 0.1, sampled = true, delay = "4.5s" }
"""
LENGTH, PAUSE, LIMIT = 40, 7, 0.6


def unit_of(text=CONFIG):
    return parse_config(text).units["r"]


def amounts(charge, age, k=0.05, loss=0.01):
    """Of A and B, in closed form."""
    return charge * math.exp(-k * age), charge * k / (loss - k) * (math.exp(-k * age) - math.exp(-loss * age))


class Drawn(NamedTuple):
    sensor: str
    run: str
    charge: float
    age: float
    time: float
    row: int  # that brings it
    value: float  # in model units
    is_limit: bool = False


def record(ids=("B1", "B2", "B3"), delay=4.5, seed=0):
    """A row for each second, and the results in them. The plant is faster than the model, and overcharged."""
    rng, rows, results, held = np.random.default_rng(seed), [], [], None
    for number, run in enumerate(ids):
        charge, start = 6.0 + 2 * (number % 3), len(rows)
        for age in range(LENGTH + PAUSE):
            a, b = amounts(1.05 * charge, age, 0.07)
            row = {"run": run, "charge": charge * (age < LENGTH), "B": b + rng.normal(0, 0.05)}
            if age % 6 == 2 and age < LENGTH:
                lab, titre = a + rng.normal(0, 0.05), b + rng.normal(0, 0.1)
                lab *= 10 if (number, age) == (1, 14) else 1  # a slip
                where = run, charge, age, len(rows), len(rows)
                results.append(Drawn("lab", *where, max(lab, LIMIT), lab < LIMIT))
                results.append(Drawn("titre", *where, titre))
                row |= {"lab": "<1600" if lab < LIMIT else (lab + 1) * 1000, "titre": titre}
            if age % 3 == 0 and 0 <= age - delay < LENGTH - 1:  # the last comes after the run has ended
                a, b = amounts(1.05 * charge, age - delay, 0.07)
                held = a + 2 * b + rng.normal(0, 0.1)
                results.append(Drawn("gc", run, charge, age - delay, start + age - delay, len(rows), held))
            rows.append(row | {"gc": held})
    return rows, results


def in_chunks(rows, size):
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        names = "run", "charge", "B", "lab", "titre", "gc"
        yield start + np.arange(len(part)), {name: [row.get(name) for row in part] for name in names}


def write_files(folder, rows, config=CONFIG):
    """Returns the arguments of a command."""
    (folder / "r.toml").write_text(config, encoding="utf-8")
    with (folder / "r.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "Batch", "charge", "B", "lab", "titre", "gc"])
        for time, row in enumerate(rows):
            writer.writerow([time, *map(row.get, ("run", "charge", "B", "lab", "titre", "gc"))])
    return [str(folder / "r.toml"), str(folder / "r.csv")]
