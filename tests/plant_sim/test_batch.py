"""The fed-batch unit, against SciPy on balances that are written in moles."""

import csv
from itertools import groupby
from math import exp

import pytest
from scipy.integrate import solve_ivp

from plant_sim.batch import Batch
from plant_sim.plant import Plant
from plant_sim.recording import record_csv


def scans(seconds, period=0.5, **options):
    unit = Batch(period, **options)
    return [(unit.scan(), unit.truth) for _ in range(round(seconds / period))]


def test_a_whole_batch_agrees_with_scipy():
    readings, truth = scans(130, seed=3)[-1]

    def balances(_, state, feed):
        a, b, _, volume, t = state
        reacting = truth["activity"] * 3 * exp(5000 / 330 - 5000 / t) * a * b / volume
        warming = (feed * (320 - t) + 20 * reacting + 200 * (330 - t)) / volume
        return -reacting, 5 * feed - reacting, reacting, feed, warming

    state = [readings["charge"], 0, 0, 100, 330]
    for seconds, feed, dose in [(60, 20, 30), (30, 20, 0), (29.5, 0, 0)]:
        state = solve_ivp(balances, (0, seconds / 60), state, args=(feed,), rtol=1e-10, atol=1e-10).y[:, -1]
        state[0] += dose
    assert [truth[name] * truth["V"] for name in "ABC"] == pytest.approx(state[:3], rel=1e-6)
    assert [truth["V"], truth["T"]] == pytest.approx(state[3:], rel=1e-7)
    assert truth["conversion"] == pytest.approx(100 * state[2] / (readings["charge"] + 30), rel=1e-6)


@pytest.mark.parametrize("period", [0.5, 10])
def test_each_batch_has_an_id_a_charge_and_one_dose_and_a_pause_follows(period):
    rows = [readings for readings, _ in scans(290, period)]
    runs = [(name, list(group)) for name, group in groupby(rows, lambda each: each["batch_id"])]
    lengths = [(name, len(group) * period) for name, group in runs]
    assert lengths == [("", 10), ("B-0001", 120), ("", 20), ("B-0002", 120), ("", 20)]
    for name, group in runs:
        valve = [position for position, _ in groupby(each["dose_valve"] for each in group)]
        assert (valve, sum("C" in each for each in group)) == (([0, 1, 0], 5) if name else ([0], 0))
    assert len({each["charge"] for each in rows}) == 3


def test_a_recording_holds_the_batch_id_and_faults_of_numbers_leave_it_alone(tmp_path):
    plant = Plant(["batch"], 5.0, seed=0)
    plant.command("offset batch1.* 1", now=0)
    plant.command("bad batch1.batch_id at=15s for=5s", now=0)
    record_csv(plant, tmp_path / "batch.csv", 20)
    rows = list(csv.DictReader((tmp_path / "batch.csv").read_text().splitlines()))
    assert [row["batch_id"] for row in rows] == ["", "", "B-0001", "", "B-0001"]
    assert float(rows[-1]["V"]) == pytest.approx(float(rows[-1]["truth.V"]) + 1, abs=0.5)
