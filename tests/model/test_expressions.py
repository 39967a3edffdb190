import ctypes
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stirsense import ConfigError
from stirsense.model.expression import ExpressionError, Operation, parse
from tests.support.models import estimator, state


def model_with(rate, **more):
    return estimator({"x": state(rate, 1.0, 0.1, 0.0)}, observers=["ekf"], **more)


@pytest.mark.parametrize(
    "text",
    ["1 - 2 - 3", "2 * 3 + 4 / 8 / 2", "-2**2", "2**-1", "2**3**2", "(1 + 2) * -.5e1", "max(1, 2., 1E-3)"],
)
def test_precedence_is_that_of_mathematics(text):
    assert parse(text) == pytest.approx(eval(text))
    assert parse(text.replace("**", "^")) == parse(text)


@pytest.mark.parametrize(
    "text",
    [
        "1 < 2 <= 2",
        "3 > 2 > 2",
        "1 + 1 == 2 != 3",
        "not 1 >= 2",
        "not not 3",
        "1 < 2 or 1 < 0 and 2 < 1",
        "not 0 and 0",
    ],
)
def test_conditions_bind_as_in_python(text):
    assert parse(text) == bool(eval(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "no function '__import__'"),
        ("x.real", "found '.' at column 2"),
        ("[x for x in x]", "found '\\['"),
        ("x if x else 1", "expected an operator"),
        ("2 x", "expected an operator"),
        ("x +", "found the end"),
        ("", "found the end"),
        ("(x", "expected '\\)'"),
        ("exp", "after exp"),
        ("exp(x, x)", "one argument"),
        ("min(x)", "2 to 8"),
        ("ln(x)", "natural logarithm"),
        ("9**9**9**9", "power"),
        ("x**1e9", "power beyond"),
        ("((x**50)**50)**50", "powers that multiply"),
        ("1e999 * x", "too large"),
        ("1e300 * x * 1e300", "too large"),
        ("x / 0", "divides by zero"),
        ("1 / (x - x)", "divides by zero"),
        ("log(-1)", "undefined"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("-" * 1000 + "x", "nested"),
        ("x" + "+x" * 3000, "longer than"),
        ("xx", "did you mean 'x'"),
        ("where(x, 1)", "where takes a condition"),
        ("x = 1", "found '=' at column 3"),
        ("x < 1 and", "found the end"),
        ("log10(0)", "undefined"),
    ],
)
def test_what_is_not_a_sane_expression_is_refused_with_its_cause(text, cause):
    with pytest.raises(ConfigError, match=f"units.unit.model.*{cause}"):
        model_with(text)


def test_let_names_cannot_loop_or_blow_up():
    with pytest.raises(ConfigError, match="depends on itself"):
        model_with("a", let={"a": "b", "b": "a"})
    with pytest.raises(ConfigError, match="terms"):
        model_with("a60", let={"a0": "x"} | {f"a{i + 1}": f"a{i} * a{i} + a{i}" for i in range(60)})


def test_any_identifier_is_a_name():
    names = ["lambda", "E", "I", "S", "pi", "None", "µ", "ΔH", "x0", "p1", "lanes", "model", "__class__"]
    bank = model_with(
        f"first - ({' + '.join(names)})", parameters=dict.fromkeys(names, 1.0), let={"first": "15"}
    )
    assert bank.run([0.0, 1.0], {}).values["x"][-1] == pytest.approx(3.0)


_PIECES = [
    *"()+-*/^,. e_0x[]'\\\n\0é",
    "**",
    "exp(",
    "min(",
    "1e308",
    "99",
    "sqrt(",
    "log(",
    "where(",
    "<",
    "==",
    " not ",
    " or ",
]


@settings(max_examples=3000, deadline=None, derandomize=True)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(_PIECES), max_size=25).map("".join)))
def test_fuzzed_text_parses_or_is_refused(text):
    try:
        tree = parse(text)
    except ExpressionError as error:
        assert str(error)
    else:
        assert isinstance(tree, str | Operation) or math.isfinite(tree)


FORMULAS = {
    "exp(40 * x)": lambda x, y, n: np.exp(40 * x),
    "log(y * 1e-9) + log(y * 1e40)": lambda x, y, n: np.log(y * 1e-9) + np.log(y * 1e40),
    "tanh(x) + tanh(30 * x * y)": lambda x, y, n: np.tanh(x) + np.tanh(30 * x * y),
    "sqrt(y) * abs(x)": lambda x, y, n: np.sqrt(y) * np.abs(x),
    "x^3 / y^2 + y^-1.5": lambda x, y, n: x**3 / y**2 + y**-1.5,
    "x^n + x^(n + 1)": lambda x, y, n: x**n + x ** (n + 1),
    "y^x + 2^x": lambda x, y, n: y**x + 2**x,
    "min(x, y, 1) - max(x * y, -1)": lambda x, y, n: np.minimum(np.minimum(x, y), 1) - np.maximum(x * y, -1),
    "sin(9 * x) * cos(300 + y) + log10(y)": lambda x, y, n: np.sin(9 * x) * np.cos(300 + y) + np.log10(y),
    "y * curve(x)": lambda x, y, n: y * np.interp(x, [-2, 0.5, 1], [4, -1, 3]),
    "(x <= y) + 2 * (x > 0 and not y > 2) + 4 * (n == 3 or x >= 1)": lambda x, y, n: (
        (x <= y) + 2 * ((x > 0) & (y <= 2)) + 4 * (x >= 1)
    ),
    # The branch that is not taken is 0 / 0, and so is its slope.
    "where(x > 0 and y * max(x, 0) / max(x, 0)^2 > 1, y * max(x, 0) / max(x, 0)^2, y^2)": lambda x, y, n: (
        np.where((x > 0) & (y > x), y / x, y**2)
    ),
}


def test_compiled_values_and_slopes_agree_with_numpy():
    states = {"x": state("0", 0.0, 1.0, 0.0), "y": state("0", 1.0, 1.0, 0.0)}
    sensors = {f"s{i}": {"measures": text, "sd": 1.0} for i, text in enumerate(FORMULAS)}
    tables = {"tables": {"curve": {"x": [-2, 0.5, 1], "y": [4, -1, 3]}}}
    bank = estimator(states, sensors, parameters={"n": 2.0}, model=tables, observers=["ekf"])._bank
    belief = bank.observers["ekf"].belief
    system, model, rng = belief.system, belief.model, np.random.default_rng(0)
    for _ in range(50):
        point = model.points[:2] = np.array([rng.uniform(-3, 3, 8), rng.uniform(0.1, 3, 8)])
        for function in (system.sensor_values, system.sensor_slopes):
            ctypes.CFUNCTYPE(None, ctypes.c_void_p)(function)(model.address)
        slopes = np.zeros((len(FORMULAS), 2, 8))
        slopes[system.sensor_rows, system.sensor_columns] = model.slopes[: system.sensor_entries]
        for row, formula in enumerate(FORMULAS.values()):
            np.testing.assert_allclose(model.values[row], formula(*point, 2), rtol=1e-12, atol=1e-13)
            for column, nudge in enumerate(1e-7 * np.eye(2)[:, :, None]):
                difference = (formula(*(point + nudge), 2) - formula(*(point - nudge), 2)) / 2e-7
                np.testing.assert_allclose(slopes[row, column], difference, rtol=1e-5, atol=1e-5)
