import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

from stirsense.config import parse_config
from stirsense.offline.check import check_config
from stirsense.offline.observability.findings import examine

CHAIN = """
[units.u]
sample_period = "1min"
[units.u.model]
kind = "equations"
time_unit = "min"
[units.u.model.states]
a = { rate = "1 - 0.1 * a", initial = 10, initial_sd = 1, noise = 0.3, uom = "g/L" }
b = { rate = "0.1 * a - 0.2 * b", initial = 5, initial_sd = 1, noise = 0.1, uom = "mol" }
c = { rate = "0.2 * b - 0.5 * c", initial = 2, initial_sd = 1, noise = 0.1, uom = "mol" }
[units.u.sensors]
c = { sd = 0.15 }
[units.u.outputs]
total = { expression = "a + 2 * b" }
"""
SLOPES = np.array([[-0.1, 0, 0], [0.1, -0.2, 0], [0, 0.2, -0.5]])
WANTED = {"a": [1, 0, 0], "b": [0, 1, 0], "total": [1, 2, 0]}


def riccati_sds(sensors):
    """Just after a reading. `sensors` maps the place of a state to an sd."""
    blocks = expm(np.block([[-SLOPES, np.diag([0.3, 0.1, 0.1]) ** 2], [np.zeros((3, 3)), SLOPES.T]]))
    transition, reads, noise = blocks[3:, 3:].T, np.eye(3)[[*sensors]], np.diag([*sensors.values()]) ** 2
    process_noise = transition @ blocks[:3, 3:]
    before = solve_discrete_are(transition.T, reads.T, (process_noise + process_noise.T) / 2, noise)
    after = np.linalg.inv(np.linalg.inv(before) + reads.T @ np.linalg.inv(noise) @ reads)
    return {name: np.sqrt(row @ after @ row) for name, row in WANTED.items()}


@pytest.fixture
def report(capsys):
    def run(text, *wanted):
        check_config(parse_config(text), None, (), False, wanted)
        return capsys.readouterr().out

    return run


def test_each_candidate_agrees_with_the_riccati_equation():
    advice, now = examine(parse_config(CHAIN).units["u"], {}).advice, riccati_sds({2: 0.15})
    assert advice.sds == pytest.approx(now, rel=1e-6)
    # For a, 2% of its size. For b, the sd of the sensor of c, which is of its kind.
    assert [(each.state, each.sd) for each in advice.candidates] == [("a", 0.2), ("b", 0.15)]
    for place, each in enumerate(advice.candidates):
        then = riccati_sds({2: 0.15, place: each.sd})
        assert each.sds == pytest.approx(then, rel=1e-6)
        assert each.narrowing == pytest.approx(
            np.mean([1 - then[name] / now[name] for name in now]), rel=1e-5
        )


def test_the_advice_comes_true_when_the_sensor_is_added():
    text = CHAIN.replace('"1min"', '"5s"')
    best = examine(parse_config(text).units["u"], {}).advice.candidates[0]
    added = text.replace("c = { sd", 'a = { sd = 0.2, sampled = true, every = "1min" }\nc = { sd')
    sds = examine(parse_config(added).units["u"], {}).sds
    assert best.sds == pytest.approx({name: sds[name][0] for name in WANTED}, rel=1e-6)


def test_the_report_states_what_it_assumed(report):
    text = report(CHAIN)
    assert "To narrow a, b and total most, measure a." in text
    assert "Read every 60 s with an sd of 0.2 g/L (2% of its size)" in text
    assert "Next best, read as often: b (sd 0.15 mol)" in text


def test_the_user_says_what_is_wanted(report):
    cut = 1 - riccati_sds({2: 0.15, 1: 0.15})["b"] / riccati_sds({2: 0.15})["b"]
    text = report(CHAIN, "b")
    assert "To narrow b most, measure b." in text
    assert f"(as sensor c), it would cut the sd by {cut:.0%}" in text
    with pytest.raises(ValueError, match=r"--want: .* 'totl'.*'total'"):
        report(CHAIN, "totl")


def test_it_says_when_nothing_would_help(report):
    assert "No one further measurement would narrow c much" in report(CHAIN.replace("0.15", "0.01"), "c")
    assert "every state has a sensor" in report(CHAIN.replace("c = { sd", "a.sd = 1\nb.sd = 1\nc = { sd"))


def test_a_batch_is_judged_along_its_course_and_not_when_it_is_used_up():
    text = CHAIN.replace("1 - 0.1 * a", "-0.1 * a").replace("noise = 0.3", "noise = 0.001")
    findings = examine(parse_config(text).units["u"], {}, ["a"])
    blocks = expm(np.block([[-SLOPES, np.diag([0.001, 0.1, 0.1]) ** 2], [np.zeros((3, 3)), SLOPES.T]]))
    transition = blocks[3:, 3:].T

    def kalman_sds(sensors):
        reads, covariance = np.eye(3)[[*sensors]] / np.array([*sensors.values()])[:, None], np.eye(3)
        for _ in range(40):
            covariance = transition @ (covariance @ transition.T + blocks[:3, 3:])
            covariance = np.linalg.inv(np.linalg.inv(covariance) + reads.T @ reads)
            yield covariance[0, 0] ** 0.5

    assert round(findings.trajectory.duration) == 40
    best, now = findings.advice.candidates[0], np.array([*kalman_sds({2: 0.15})])
    then = np.array([*kalman_sds({2: 0.15, 0: best.sd})])
    assert (best.state, findings.sds["a"][0]) == ("a", pytest.approx(now[-1], rel=1e-6))
    assert findings.advice.sds["a"] == pytest.approx(np.sqrt(np.mean(now**2)), rel=1e-6)
    assert best.sds["a"] == pytest.approx(np.sqrt(np.mean(then**2)), rel=1e-6)
