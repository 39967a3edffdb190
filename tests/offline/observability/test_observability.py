import math

import numpy as np
import pytest
import sympy
from scipy.linalg import expm, solve_discrete_are

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.model.definition import define_model
from stirsense.offline.observability.findings import blind_groups, examine
from stirsense.offline.observability.operating import Setting
from stirsense.offline.observability.rank import rank_at
from stirsense.offline.observability.series import Singular


def unit_of(text):
    return next(iter(parse_config(text).units.values()))


def equations(states, sensors, parameters="", inputs="", noise=0.01, sd=0.01):
    """`states` maps a name to its rate and initial value."""
    lines = ['[units.u.model]\nkind = "equations"\ntime_unit = "min"', "[units.u.model.states]"]
    for name, (rate, initial) in states.items():
        lines.append(
            f'{name} = {{ rate = "{rate}", initial = {initial}, initial_sd = 0.1, noise = {noise} }}'
        )
    lines += ["[units.u.model.parameters]", parameters, "[units.u.inputs]", inputs, "[units.u.sensors]"]
    lines += [f'y{place} = {{ measures = "{each}", sd = {sd} }}' for place, each in enumerate(sensors)]
    return unit_of("\n".join(lines))


def rank_of(unit):
    model = define_model(unit)
    point = {each.name: each.value for each in model.states + model.constants}
    return rank_at(model, point, [each.name for each in model.states])


@pytest.mark.parametrize(
    ("name", "change", "configured", "general", "blind"),
    [
        ("linear", ("", ""), 2, 2, [["CA1", "CB1"]]),
        ("case1", ("", ""), 4, 5, [["CA1", "CB1"]]),
        ("case1", ("CB0 = { value = 2 }", "CB0 = { value = 2.001 }"), 5, 5, []),
        ("case2", ("", ""), 9, 9, [["CC1"]]),
        ("case3", ("", ""), 13, 13, [["CC1"], ["CC2"]]),
        ("case2", ("carry_product = false", ""), 10, 10, []),
        ("case3", ("carry_product = false", ""), 15, 15, []),
    ],
)
def test_ranks_of_the_papers_cases(name, change, configured, general, blind):
    findings = examine(unit_of(example_text(name).replace(*change)), {})
    assert (findings.configured.value, findings.general.value) == (configured, general)
    assert blind_groups(findings.configured) == blind


@pytest.mark.parametrize(("carry", "rank"), [("true", 50), ("false", 41)])
def test_ten_tanks_that_start_empty(carry, rank):
    text = example_text("case1").partition("[units.case1.sensors]")[0]
    text = text.replace("reactors = 1", f"reactors = 10\ncarry_product = {carry}") + "[units.case1.sensors]\n"
    names = [f"{kind}{tank}" for kind in ("T", "Tj") for tank in range(1, 11)] + ["CA10", "CB10", "CC10"]
    assert rank_of(unit_of(text + "".join(f"{name} = {{ sd = 0.05 }}\n" for name in names))).value == rank


@pytest.mark.parametrize("seed", range(30))
def test_rank_agrees_with_symbolic_lie_derivatives(seed):
    random = np.random.default_rng(seed)
    terms = [
        "a",
        "b",
        "c",
        "a*b",
        "b*c",
        "(a+b)",
        "exp(-a)",
        "c/(1+b)",
        "sqrt(b)",
        "log(c)",
        "tanh(a)",
        "c**3",
    ]
    rates = [" - ".join(random.choice(terms, random.integers(1, 3), replace=False)) for _ in "abc"]
    sensor, start = random.choice(terms), dict(zip("abc", (0.37, 1.29, 2.71), strict=True))
    symbols = sympy.symbols("a b c")
    output, rows = sympy.Matrix([sympy.sympify(sensor)]), []
    for _ in range(4):
        rows.append(output.jacobian(symbols))
        output = rows[-1] * sympy.Matrix([sympy.sympify(each) for each in rates])
    matrix = np.array(sympy.Matrix.vstack(*rows).subs(start), float)
    unit = equations({name: (rate, start[name]) for name, rate in zip("abc", rates, strict=True)}, [sensor])
    assert rank_of(unit).value == np.linalg.matrix_rank(matrix, rtol=1e-11)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_scale_does_not_change_the_rank(size):
    chain = {"a": ("-1e-6 * a", size), "b": (f"{size} * a - 1e6 * b", 1), "c": ("1e-9 * b - 7 * c", 350)}
    assert rank_of(equations(chain, ["c"])).value == 3
    assert rank_of(equations(chain, ["b"])).value == 2


def test_decimals_and_fractions_cancel_as_written():
    twins = {"a": ("-(0.1 * a + 0.2 * a)", 1), "b": ("-0.9 * b / 3", 2)}
    assert rank_of(equations(twins, ["a + b"])).value == 1


def test_a_root_of_zero_at_the_start_is_stepped_over():
    unit = equations({"a": ("1 - sqrt(a)", 0), "b": ("sqrt(a) - b", 0)}, ["b"])
    with pytest.raises(Singular):
        rank_of(unit)
    assert examine(unit, {}).configured.value == 2


def test_a_branch_that_opens_later_counts():
    unit = equations({"a": ("5 - a", 0), "b": ("max(a - 2, 0) - b", 0)}, ["b"])
    assert (rank_of(unit).value, examine(unit, {}).configured.value) == (1, 2)


def test_moving_inputs_reveal_more_than_steady_ones():
    unit = equations({"a": ("-a", 1), "b": ("-b", 1), "c": ("a + q * b - c", 0)}, ["c"], inputs="q = {}")
    findings = examine(unit, {"q": Setting(2.0, "given")})
    assert (findings.configured.value, findings.general.value) == (2, 3)


def test_spread_is_that_of_the_settled_kalman_filter():
    findings = examine(equations({"a": ("1 - a", 1), "b": ("3 * a - 2 * b", 1.5)}, ["b"]), {})
    slopes, step = np.array([[-1.0, 0], [3, -2]]), 1 / 60
    parts = [expm(slopes * step * (k + 0.5) / 100) for k in range(100)]
    noise = sum(each @ each.T for each in parts) * 1e-4 * step / 100
    before = solve_discrete_are(expm(slopes * step).T, [[0], [1]], noise, [[1e-4]])
    after = before[0, 0] - before[0, 1] ** 2 / (before[1, 1] + 1e-4)
    assert findings.sds["a"] == pytest.approx((math.sqrt(after), 0.01 / math.sqrt(2)), rel=1e-4)


def test_expected_sd_is_what_the_adaptive_observer_reaches():
    parameters = "k = { value = 2, sd = 0.2, drift = 0.01 }"
    unit = equations({"a": ("3 - a - k * a", 1), "b": ("k * a - b", 2)}, ["b"], parameters)
    findings = examine(unit, {})
    samples = round(findings.trajectory.duration * 60)
    estimator = Estimator("u", unit.model_copy(update={"observers": ("adaptive",), "screening": False}))
    result = estimator.run(np.arange(samples), {"y0": np.full(samples, 2.0)})
    for name in ("a", "k"):
        assert findings.sds[name][0] == pytest.approx(result.sd[name][-1], rel=0.03)


@pytest.mark.parametrize(("sd", "faint"), [(1e-5, []), (10, ["a"])])
def test_noise_decides_what_is_barely_seen(sd, faint):
    findings = examine(equations({"a": ("1 - a", 1), "b": ("30 * a - 2 * b", 1.5)}, ["b"], sd=sd), {})
    assert (findings.configured.value, findings.faint_states) == (2, faint)


def test_a_stiff_model_is_judged():
    findings = examine(equations({"a": ("1 - a", 0), "b": ("6e6 * (a - b)", 0)}, ["b"], sd=1e-4), {})
    assert findings.trajectory.is_steady
    assert findings.sds["a"][0] == pytest.approx(1e-4, rel=0.05)


def test_factors_of_one_product_can_never_be_told_apart():
    parameters = "k = { value = 2, sd = 1 }\ng = { value = 7e10, sd = 1e10 }\nm = { value = 1, sd = 0.3 }"
    states = {"a": ("1 - a - k * g * 1e-11 * a", 1), "b": ("1 - m * b", 0)}
    (doubt,) = examine(equations(states, ["a", "b"], parameters), {}).doubts
    assert (doubt.parameters, doubt.is_exact) == (["k", "g"], True)


def test_feed_and_heat_of_reaction_put_the_concentration_at_risk():
    parameters = "feed = { value = 1, sd = 0.2 }\nheat = { value = 50, sd = 10 }"
    states = {"C": ("feed - 2 * C", 0.5), "T": ("300 - T + heat * C", 325)}
    (doubt,) = examine(equations(states, ["T"], parameters, noise=1e-3), {}).doubts
    assert (doubt.parameters, doubt.at_risk) == (["feed", "heat"], ["C"])
    assert not examine(equations(states, ["T", "C"], parameters, noise=1e-3), {}).doubts


def test_parameters_that_only_a_transient_separates():
    parameters = "feed = { value = 1, sd = 0.2 }\nk = { value = 1, sd = 0.2 }"
    states = {"C": ("feed - C - k * C", 0), "T": ("300 - T + 50 * k * C", 300)}
    (doubt,) = examine(equations(states, ["T"], parameters, noise=1e-3), {}).doubts
    assert doubt == (["feed", "k"], ["C"], False)


def test_a_batch_is_judged_while_it_reacts():
    states = {"A": ("-k * A", 1), "B": ("k * A", 0)}
    findings = examine(equations(states, ["A", "B"], "k = { value = 0.1, sd = 0.05 }", noise=0), {})
    assert not findings.trajectory.is_steady
    assert findings.trajectory.duration == pytest.approx(
        30, rel=0.1
    )  # 95% is gone after three time constants
    assert not findings.doubts


def test_a_measured_input_is_inferred_from_the_initial_state():
    unit = equations({"a": ("q * (1 - a) - 3 * a", 0.25)}, ["a"], inputs="q = { range = [0, 500] }")
    assert examine(unit, {}).inputs["q"].value == pytest.approx(1.0)


@pytest.mark.parametrize("rate", ["a * a", "1e3 * a", "1 / (a - 1)", "log(-a)", "0", "exp(1e3 * a)"])
@pytest.mark.parametrize("sensors", [[], ["a"]])
def test_a_model_that_runs_away_or_stands_still_gives_no_nan(rate, sensors):
    findings = examine(equations({"a": (rate, 1), "b": ("-b", 0)}, sensors, noise=0), {})
    assert np.isfinite(list(findings.sds.values())).all()
    assert findings.configured is None or findings.configured.value == len(sensors)
