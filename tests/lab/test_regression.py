"""The regressions against generalised least squares, written out with whole matrices."""

import math

import numpy as np
import pytest

from stirsense.lab import priors
from stirsense.lab.band import Band
from stirsense.lab.record import FILTERS, Record, Result
from stirsense.lab.regression import fit

COUNT, TAGS = 40, 2
BIAS_MODELS = [(memory, noise) for memory in priors.BIAS_MEMORIES for noise in priors.NOISES]


def drawn(seed):
    chance = np.random.default_rng(seed)
    ages = chance.uniform(0.3, 3.0, COUNT)
    features, equations = chance.uniform(size=(COUNT, FILTERS, TAGS)), chance.normal(size=COUNT)
    values = 5 + 0.7 * equations + features[:, 1, 0] + 0.3 * np.cumsum(chance.normal(size=COUNT))
    record = Record(TAGS)
    for k, time in enumerate(np.cumsum(ages)):
        held = values[k - 1] if k else math.nan
        result = Result(time, values[k], 0.01, ages[k], held, 0.0, equations[k], 0.0, values[k], 1.0)
        record = record.with_result(result, features[k])
    return record


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slope", [0, 1])
def test_coefficients_and_biases_are_those_of_generalised_least_squares(seed, slope, monkeypatch):
    monkeypatch.setattr(priors, "FIT_MEMORY", math.inf)
    columns = drawn(seed).columns()
    fitted = fit(columns, gap=1.0)
    features = columns.features.reshape(COUNT, -1)
    design = np.column_stack([np.ones(COUNT), (features - features.mean(axis=0)) / features.std(axis=0)])
    target = columns.value - slope * columns.equations
    for model, (memory, noise) in enumerate(BIAS_MODELS):
        of_bias = np.exp(-np.abs(np.subtract.outer(columns.time, columns.time)) / memory)
        precision = np.linalg.inv(of_bias + noise * np.eye(COUNT))
        for place, variance in enumerate(priors.TAG_VARIANCES[1:], 1):
            ridge = np.diag([0.0] + [FILTERS * TAGS / variance] * FILTERS * TAGS)
            right = np.linalg.solve(design.T @ precision @ design + ridge, design.T @ precision @ target)
            np.testing.assert_allclose(fitted.coefficients[model, place, slope], [*right, slope], atol=1e-7)
            bias = of_bias[-1] @ precision @ (target - design @ right)
            assert fitted.biases[model, place, slope] == pytest.approx(bias, abs=1e-7)


def test_a_slip_counts_for_nothing_whatever_its_value():
    record = drawn(0)
    columns = record.with_slip(record.columns().time[20]).columns()
    wild = columns._replace(value=np.where(columns.is_slip, 1e4, columns.value))
    np.testing.assert_allclose(fit(wild, 1.0).coefficients, fit(columns, 1.0).coefficients, atol=1e-6)


def test_the_record_keeps_the_newest_results_and_shares_the_rest():
    record = Record(1)
    for k in range(2 * priors.RECORD + 3):
        before, record = record, record.with_result(Result(k, *[1.0] * 9), np.ones(FILTERS))
    times = record.columns().time
    assert priors.RECORD - 16 < len(times) <= priors.RECORD and times[-1] == k and (np.diff(times) == 1).all()
    assert all(old is new for old, new in zip(before.chunks[:-1], record.chunks, strict=False))


@pytest.mark.parametrize("factor", [0.1, 1.0, 10.0])
def test_the_band_finds_by_how_much_the_equations_misjudge_their_variance(factor):
    chance, band, ratios = np.random.default_rng(0), Band(), []
    for k in range(600):
        terms = np.array([chance.uniform(20, 200), 1.0, 0.0])
        ratios += [(1 + terms @ band.factors()) / (1 + factor * terms[0])] * (k > 100)
        band = band.learn(terms, chance.normal() ** 2 * (1 + factor * terms[0]))
    assert 0.8 < np.median(ratios) < 1.8
