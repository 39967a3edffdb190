"""A clock that ran ahead and is set right leaves what a right one would have."""

from math import inf

import pytest
import tomlkit

from plant_sim.batch import Batch
from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.config.store import StoreConfig
from stirsense.runtime.demo import batch_tables
from stirsense.store.store import Store

CONFIG = parse_config(tomlkit.dumps({"units": {"batch1": batch_tables("batch1", "2s")}}))
NOW = 1_800_000_000.0


def run(path, lead, set_right_at):
    """Two batches, with a restart after the clock is set right, and lab results from before that."""
    plant, keys = Batch(2.0, "0.batch1"), {"batch_id": "run", "agitator": None}
    for until in (set_right_at + 10, 260):
        with Store(StoreConfig(path=path)) as store:
            estimator = Estimator.from_config(CONFIG)
            kept = store.attach(estimator)
            while plant.time < until:
                readings = {name: x for key, x in plant.scan().items() if (name := keys.get(key, key))}
                if plant.time == set_right_at - 10:
                    store.flush()
                if plant.time == set_right_at and lead:
                    kept.set_back(lead)
                    lead = 0
                kept.record(estimator.step(NOW + plant.time + lead, readings))
                if plant.time in (50, set_right_at + 14):
                    kept.add_lab(NOW + plant.time + lead - 20, {"lab": round(plant.truth["A"], 1)})
            rows, events = kept.history(-inf, inf, 1000), kept.events(-inf, inf, ["run_start", "event"], 9)
    return rows, events, estimator._bank.snapshot()


@pytest.mark.parametrize("set_right_at", [80, 140])  # in a batch, and between two
def test_estimates_history_and_events_are_those_of_a_right_clock(tmp_path, set_right_at):
    rows, events, state = run(tmp_path / "wrong.db", 3600.0, set_right_at)
    right_rows, right_events, right_state = run(tmp_path / "right.db", 0.0, set_right_at)
    assert [(each.time, each.reason) for each in rows] == [(each.time, each.reason) for each in right_rows]
    for row, right in zip(rows, right_rows, strict=True):  # but for the particles, which are drawn anew
        assert row.values == pytest.approx(right.values, rel=1e-6, nan_ok=True)
    assert events == right_events and len(events) == 4
    assert state.numbers == pytest.approx(right_state.numbers, nan_ok=True)  # no saved time is left behind
    for name, learner in state.learners.items():
        assert learner.record == right_state.learners[name].record
