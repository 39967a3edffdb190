"""Which entries of a sampled column are results. A column is text here, with a dot for a blank."""

import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.estimation.samples import SampleMaker
from stirsense.model.definition import define_model

CONFIG = parse_config("""
[units.u]
observers = ["ekf"]
screening = false
sensors.lab = { measures = "x", sd = 0.1, sampled = true, range = [0, 8] }
sensors.slow = { measures = "x", sd = 0.1, sampled = true, range = [0, 8], delay = "1s" }
model.kind = "equations"
model.time_unit = "s"
model.states.x = { rate = "0", initial = 1, initial_sd = 1, noise = 0 }
""")
UNIT = CONFIG.units["u"]
MODEL = define_model(UNIT)


def numbers(text):
    return np.array([np.nan if each == "." else float(each) for each in text])


def results(maker, text, start=0, spacing=1.0):
    """The text with only the new results left. Both sensors get it, and must agree."""
    rows = maker.many(spacing * (start + np.arange(len(text))), dict.fromkeys(UNIT.sensors, numbers(text)))
    delayed = maker.separate_results(rows)
    kept = rows[:, maker.columns["lab"]] <= 8
    assert sorted(delayed) == np.flatnonzero(kept).tolist()
    return "".join(each if keep else "." for each, keep in zip(text, kept, strict=True))


@pytest.mark.parametrize(
    ("column", "new"),
    [
        ("1.1..1.2.2", "1.1..1.2.2"),  # blank between results
        ("1112221111", "1..2..1..."),  # held
        ("11.1.....1", "1........."),  # held, with gaps
        ("1112..2222", "1..2......"),  # with a gap just after a new result
        ("111991.911", "1........."),  # with entries out of range
        ("11..2..3.3", "1...2..3.3"),  # a duplicate does not make a sparse column held for good
    ],
)
def test_a_held_result_counts_once_and_equal_ones_in_a_sparse_column_each(column, new):
    assert results(SampleMaker(UNIT, MODEL), column) == new


def test_rows_of_other_tags_within_one_scan_are_no_gap():
    assert results(SampleMaker(UNIT, MODEL), "1..1..1..2..2", spacing=1 / 3) == "1........2..."


def test_a_result_in_an_older_checkpoint_may_still_be_held():
    maker = SampleMaker(UNIT, MODEL)
    maker.held = dict.fromkeys(maker.columns.values(), 1.0)
    assert results(maker, ".1.1.2.3.3") == ".....2.3.3"


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.text("..129", max_size=30), st.lists(st.integers(0, 30)), st.sampled_from([0.5, 1.0, 60.0]))
def test_neither_chunks_nor_restarts_change_what_counts(column, cuts, spacing):
    held, pieces = {}, []
    for start, stop in pairwise([0, *sorted(cuts), 30]):
        maker = SampleMaker(UNIT, MODEL)
        maker.held = held
        foreseen = maker.brings_delayed_result({"slow": numbers(column[start : start + 1] or ".")[0]})
        pieces.append(results(maker, column[start:stop], start, spacing))
        assert foreseen or not pieces[-1][:1].isdigit()
        held = dict(json.loads(json.dumps(list(maker.held.items()))))
    assert "".join(pieces) == results(SampleMaker(UNIT, MODEL), column, 0, spacing)


@pytest.mark.parametrize("sensor", ["lab", "slow"])
@pytest.mark.parametrize(("column", "count"), [(".2.2.2.2", 4), (".222.2.2", 1)])
def test_the_spread_is_that_of_so_many_results_by_step_and_by_run(sensor, column, count):
    whole, stepped = Estimator.from_config(CONFIG), Estimator.from_config(CONFIG)
    whole.run(np.arange(len(column)), {sensor: numbers(column)})
    for time, value in enumerate(numbers(column)):
        stepped.step(time, {sensor: value})
    assert stepped.latest.as_dict() == whole.latest.as_dict()
    assert whole.latest.states["x"].sd == pytest.approx((1 + count / 0.1**2) ** -0.5)
