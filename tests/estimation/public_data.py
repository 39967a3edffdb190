"""Targets on measured plants that are not ours to ship. Only `.ci/extra.d/measured.sh` runs this."""

import os
from functools import cache, partial
from pathlib import Path

import pytest

from benchmarks.accuracy import measured

score = cache(partial(measured.score, Path(os.environ["STIRSENSE_PUBLIC_DATA"]).resolve() / "measured"))

# The most RMS error, over that of holding the last result.
TARGETS = {
    ("digester", "acids"): 0.98,
    ("digester", "alkalinity"): 0.94,
    ("digester-starts", "acids"): 0.98,
    ("digester-starts", "alkalinity"): 0.94,
    ("polymer", "melt flow"): 0.98,
    ("polymer-1-in-4", "melt flow"): 1.03,
    ("sulphur", "H2S"): 0.68,
    ("sulphur", "SO2"): 0.55,
    ("coryne", "biomass"): 0.15,
}
WITHOUT_EQUATIONS = {
    ("digester", "acids"): 0.98,
    ("digester", "alkalinity"): 1.02,
    ("polymer", "melt flow"): 0.98,
    ("polymer-1-in-4", "melt flow"): 1.04,
    ("sulphur", "H2S"): 0.69,
    ("sulphur", "SO2"): 0.55,
}


@pytest.mark.parametrize(("name", "lab"), TARGETS)
def test_the_error_meets_its_target(name, lab):
    assert score(name)[lab].ratio <= TARGETS[name, lab]


@pytest.mark.parametrize(("name", "lab"), TARGETS)
def test_the_band_is_honest_and_no_number_runs_away(name, lab):
    got = score(name)[lab]
    assert got.coverage > 0.9
    assert got.good > 0.85
    assert got.runaway < 3
    assert got.width < 2
    assert got.wrong < 0.015


@pytest.mark.parametrize(("name", "lab"), WITHOUT_EQUATIONS)
def test_a_regression_meets_its_targets(name, lab):
    got = score(name, False)[lab]
    assert got.ratio <= WITHOUT_EQUATIONS[name, lab]
    assert got.coverage > 0.9 and got.good > 0.85 and got.width < 2


@pytest.mark.parametrize("lab", ["biomass", "glucose"])
def test_the_batches_are_followed_with_an_honest_band(lab):
    got = score("ecoli")[lab]
    assert got.coverage > 0.9
    assert got.good > 0.85
    assert got.ratio < 0.6  # the aim for every flawed plant


def test_a_batch_of_slipped_results_does_no_lasting_harm():
    after, without = (score(name)["biomass"] for name in ("ecoli-after-slip", "ecoli-without-slip"))
    assert after.ratio < 1.05 * without.ratio
