import numpy as np
import pytest

from tests.support.models import EVERY_OBSERVER, columns, estimator, radau, state

OPEN_LOOP = [name for name in EVERY_OBSERVER if name != "elo"]  # with no readings it has no gain

# Name: the rates as text, the same in Python, the start, and the times.
MODELS = {
    "stiff": (
        {"A": "0.01*(1 - A) - 100*A", "B": "100*A - 0.02*B", "C": "0.01*B^2 - 0.01*C"},
        lambda a, b, c: [0.01 * (1 - a) - 100 * a, 100 * a - 0.02 * b, 0.01 * b**2 - 0.01 * c],
        [1.0, 0.1, 0.0],
        np.arange(0, 300, 10.0),
    ),
    "robertson": (
        {"A": "-0.04*A + 1e4*B*C", "B": "0.04*A - 1e4*B*C - 3e7*B^2", "C": "3e7*B^2"},
        lambda a, b, c: [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2],
        [1.0, 1e-6, 1e-6],
        np.array([0, 1, 10, 100, 1e3, 1e4]),
    ),
    "trace beside kelvin": (
        {"c": "0.01*(2e-6 - c) - 7e10*exp(-1e4/T)*c", "T": "0.01*(350 - T) + 2e6*7e10*exp(-1e4/T)*c"},
        lambda c, t: [
            0.01 * (2e-6 - c) - 7e10 * np.exp(-1e4 / t) * c,
            0.01 * (350 - t) + 2e6 * 7e10 * np.exp(-1e4 / t) * c,
        ],
        [1e-6, 350.0],
        np.arange(0, 400, 10.0),
    ),
    "half order near zero": (
        {"A": "1e-3 - 0.5*A^0.5", "B": "0.5*sqrt(A) - 0.1*B"},
        lambda a, b: [1e-3 - 0.5 * np.sqrt(max(a, 0)), 0.5 * np.sqrt(max(a, 0)) - 0.1 * b],
        [1.0, 0.1],
        np.arange(0, 30, 1.0),
    ),
    "half order from zero": (
        {"A": "1 - 0.5*A^0.5"},
        lambda a: [1 - 0.5 * np.sqrt(max(a, 0))],
        [1e-20],
        np.arange(0, 50, 10.0),
    ),
    "limits": (
        {"A": "0.3 - min(A, 0.5, 2*B)", "B": "max(0.1, tanh(A)) - abs(B - 0.2) - 0.1*log(1 + B)"},
        lambda a, b: [0.3 - min(a, 0.5, 2 * b), max(0.1, np.tanh(a)) - abs(b - 0.2) - 0.1 * np.log(1 + b)],
        [2.0, 0.1],
        np.arange(0, 30, 2.0),
    ),
}


@pytest.mark.parametrize("observer", OPEN_LOOP)
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_radau_without_any_setting(name, observer):
    texts, rates, start, times = MODELS[name]
    states = {
        key: state(text, x, 1e-5 * x, 0.0, min=0.0)
        for (key, text), x in zip(texts.items(), start, strict=True)
    }
    result = estimator(states, observers=[observer]).run(times, {})
    assert result[-1].observers[observer]["failures"] == 0
    np.testing.assert_allclose(columns(result.values, texts), radau(rates, start, times), rtol=2e-4)


@pytest.mark.parametrize("observer", [*EVERY_OBSERVER, None])
@pytest.mark.parametrize("name", ["stiff", "trace beside kelvin", "half order near zero", "limits"])
def test_filters_hard_models_from_a_wrong_start(name, observer):
    texts, rates, start, times = MODELS[name]
    times = np.arange(80) * times[1]
    truth = radau(rates, start, times)
    sizes = truth.max(axis=0)
    states = {
        key: state(text, x + 0.01 * size, 0.02 * size, 1e-4 * size, min=0.0)
        for (key, text), x, size in zip(texts.items(), start, sizes, strict=True)
    }
    last, sd = list(texts)[-1], 1e-4 * sizes[-1]
    readings = truth[:, -1] + sd * np.random.default_rng(0).normal(size=len(times))
    bank = estimator(
        states, {last: {"sd": sd}}, observers=observer and [observer], sample_period=f"{times[1]}s"
    )
    result = bank.run(times, {last: readings})
    errors = np.abs(columns(result.values, texts) - truth)[30:]
    assert (errors < 4 * columns(result.sd, texts)[30:]).all()
    assert (errors < 2e-3 * sizes).all()
    assert result.quality[-1] == "good"
    assert not any(each["failures"] for each in result[-1].observers.values())


@pytest.mark.parametrize("observer", [*EVERY_OBSERVER, None])
def test_no_published_value_leaves_its_bounds(observer):
    rng = np.random.default_rng(1)
    states = {
        "x": state("u - k*sqrt(x)", 0.5, 1.0, 0.2, min=0.0, max=1.0),
        "y": state("x - y", 0.0, 1.0, 0.1, min=0.0),
    }
    bank = estimator(
        states,
        {"z": {"measures": "exp(y) - 1", "sd": 0.2}},
        inputs={"u": {}},
        parameters={"k": {"value": 1.0, "sd": 1.0, "min": 0.7, "max": 1.3}},
        observers=observer and [observer],
    )
    u = np.repeat(rng.uniform(-1, 3, 10), 20)
    values = bank.run(np.arange(200.0), {"u": u, "z": np.repeat(rng.uniform(-1, 3, 20), 10)}).values
    assert values["x"].min() >= 0 and values["x"].max() <= 1 and values["y"].min() >= 0
    assert values["k"].min() >= 0.7 and values["k"].max() <= 1.3


def test_luenberger_steps_aside_where_there_is_no_steady_gain():
    states = {"A": state("-0.1*A^2", 1.0, 0.3, 0.0), "B": state("0.1*A^2", 0.0, 0.1, 0.0)}
    times = np.arange(50.0)
    result = estimator(states, {"B": {"sd": 0.01}}).run(times, {"B": 1.2 - 1.2 / (1 + 0.12 * times)})
    assert result[-1].observers["elo"]["status"] == "unsuited"
    assert result[-1].quality == "good"
    assert result.values["A"][-1] == pytest.approx(1.2 / (1 + 0.12 * 49), abs=0.01)


# After Haseltine and Rawlings (2005).
BATCHES = {
    "2A -> B": (
        {"A": "-0.32*A^2", "B": "0.16*A^2"},
        lambda a, b: [-0.32 * a * a, 0.16 * a * a],
        (1.0, 0.1), 0.1, 100, [3.0, 1.0], [0.1, 4.5], 6.0,
    ),
    "A <-> B + C": (
        {"A": "-(0.5*A - 0.05*B*C)", "B": "0.5*A - 0.05*B*C - 2*(0.2*B^2 - 0.01*C)",
         "C": "0.5*A - 0.05*B*C + 0.2*B^2 - 0.01*C"},
        lambda a, b, c: [-(r := 0.5 * a - 0.05 * b * c), r - 2 * (s := 0.2 * b * b - 0.01 * c), r + s],
        (32.84, 0.25), 0.25, 120, [0.5, 0.05, 0.0], [1.0, 0.0, 4.0], 0.5,
    ),
}  # fmt: skip


@pytest.mark.parametrize("observers", [["mhe"], ["elo", "ekf", "ukf", "qkf", "pf", "mhe"]])
@pytest.mark.parametrize("name", BATCHES)
def test_batch_reactors_that_defeat_the_ekf(name, observers):
    texts, rates, (gain, sd), period, steps, start, prior, prior_sd = BATCHES[name]
    states = {
        key: state(text, x, prior_sd, 0.001 / period**0.5, min=0.0)
        for (key, text), x in zip(texts.items(), prior, strict=True)
    }
    sensors = {"P": {"measures": f"{gain} * ({' + '.join(texts)})", "sd": sd}}
    close = 0
    for seed in range(40):
        rng, truth = np.random.default_rng(seed), [np.array(start)]
        for _ in range(steps - 1):
            x = truth[-1]
            for _ in range(5):
                x = x + period / 5 * np.array(rates(*(x + period / 10 * np.array(rates(*x)))))
            truth.append(np.maximum(x + 0.001 * rng.normal(size=len(x)), 0))
        pressure = gain * np.sum(truth, axis=1) + sd * rng.normal(size=steps)
        bank = estimator(states, sensors, observers=observers, sample_period=f"{period}s", seed=seed)
        values = columns(bank.run(np.arange(steps) * period, {"P": pressure}).values, texts)
        assert values.min() >= 0
        close += np.abs(values[-1] - truth[-1]).max() < 0.1
    assert close >= 36


@pytest.mark.parametrize("observers", [None, ["ekf"], ["adaptive"], ["mhe"]])
@pytest.mark.parametrize(
    ("measures", "function", "start"),
    [
        ("-log(x)", lambda x: -np.log(x), 1.0),
        ("-log(x)", lambda x: -np.log(x), 0.1),
        ("-log(x)", lambda x: -np.log(x), 1e-4),
        ("x^2", np.square, 1.3),
        ("exp(3*x)", lambda x: np.exp(3 * x), 1.3),
        ("sqrt(x)", np.sqrt, 0.05),
    ],
)
def test_a_curved_sensor_is_believed_from_a_vague_start(measures, function, start, observers):
    times = np.arange(100.0)
    truth = start * np.exp(-times / 300)
    readings = function(truth) + 0.005 * np.random.default_rng(0).normal(size=len(times))
    states, sensors = (
        {"x": state("-x/300", 0.5, 0.5, 1e-7, min=0.0)},
        {"y": {"measures": measures, "sd": 0.005}},
    )
    result = estimator(states, sensors, observers=observers).run(times, {"y": readings})
    assert set(result.quality[5:]) == {"good"}
    assert (np.abs(result.values["x"] - truth) < 4 * result.sd["x"]).all()
    assert result.values["x"][5] == pytest.approx(truth[5], rel=0.15)
