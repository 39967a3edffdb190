"""Networks, against SciPy on balances that are written in moles."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy.integrate import solve_ivp

from stirsense import ConfigError, Estimator
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.model.definition import define_model
from stirsense.model.expression import evaluate
from stirsense.model.network.stoichiometry import parse_equation
from stirsense.offline.equations import as_equations
from stirsense.offline.fitting.rewriting import rewrite
from stirsense.offline.observability.findings import examine
from tests.support.models import columns

HEAD = """
[units.u]
sample_period = "30s"
observers = ["ekf"]
screening = false
inputs = { F = {}, Tj = {} }
[units.u.model]
kind = "reactions"
time_unit = "min"
species = ["A", "B", "C"]
states.A = { initial = 0.2, initial_sd = 0.01, noise = 0.001 }
states.B = { initial = 1, initial_sd = 0.01, noise = 0.001 }
states.C = { initial = 0, initial_sd = 0.01, noise = 0.001 }
"""
RECYCLE = f"""{HEAD}
heat_capacity = 4000
parameters = {{ k = 0.05, k_R2 = 0.02, dH = -30000, UA = 20000 }}
let.speed = "k * exp(10 - 3000 / T)"
reactions.main = {{ equation = "A + 2 B -> C", rate = "speed * A * B", enthalpy = "dH" }}
reactions.side = {{ equation = "C + B <-> A + B", rate = "B * (0.03 * C - 0.01 * A)", vessels = ["R2"] }}
vessels.R1 = {{ volume = 100, heat = "UA * (Tj - T)" }}
vessels.R2 = {{ volume = 40, heat = "UA / 2 * (Tw - T)" }}
streams.feed = {{ to = "R1", flow = "F", A = 1, B = 3, T = 305 }}
streams.forward = {{ from = "R1", to = "R2", flow = "F + 4" }}
streams.recycle = {{ from = "R2", to = "R1", flow = 4 }}
streams.product = {{ from = "R2", flow = "F" }}
states.T = {{ initial = 300, initial_sd = 1, noise = 0.01 }}
states.T_R2 = {{ initial = 310 }}
states.Tw = {{ rate = "0.5 * (290 - Tw) + UA * (T - Tw) / 16e4", initial = 295, initial_sd = 1, noise = 0.1 }}
"""
FED_BATCH = f"""{HEAD}
reactions.main = {{ equation = "A + 2 B -> C", rate = "0.1 * A * B" }}
vessels.R1 = {{ volume = "V" }}
streams.feed = {{ to = "R1", flow = "F", A = 1 }}
states.V = {{ initial = 20, initial_sd = 0.1, noise = 0.001 }}
"""
PIPE = """
[units.u]
sample_period = "30s"
observers = ["ekf"]
inputs = { F = {}, Tj = {} }
[units.u.model]
kind = "reactions"
time_unit = "min"
species = ["A"]
vessels = { R1.volume = 50, R2.volume = 50 }
streams.feed = { to = "R1", flow = "F", A = 1 }
streams.pipe = { from = "R1", to = "R2", flow = "F", volume = 50 }
streams.product = { from = "R2", flow = "F" }
states.A = { initial = 0, initial_sd = 0.01, noise = 0.001 }
"""
TIMES = 30.0 * np.arange(81)
FLOWS = np.repeat([6.0, 12.0, 0.0, 3.0], 21)[:81]


def followed(text, names):
    result = Estimator.from_config(parse_config(text)).run(TIMES, {"F": FLOWS, "Tj": 320.0})
    return columns(result.values, names)


def integrated(balances, start):
    path = [np.array(start, float)]
    for flow in FLOWS[:-1]:
        path.append(solve_ivp(balances, (0, 0.5), path[-1], args=(flow,), rtol=1e-10, atol=1e-12).y[:, -1])
    return np.array(path)


def rates_at(model, values):
    values = {each.name: each.value for each in model.constants} | values
    return {each.name: evaluate(rate, values) for each, rate in zip(model.states, model.rates, strict=True)}


def defined(text):
    return define_model(parse_config(text).units["u"])


def test_a_recycle_with_two_reactions_and_a_jacket_agrees_with_scipy():
    def balances(_, x, flow):
        one, two, wall = x[:4] / 100, x[4:8] / 40, x[8]
        main = [k * np.exp(10 - 3000 / c[3]) * c[0] * c[1] for k, c in ((0.05, one), (0.02, two))]
        made, side = np.array([-1, -2, 1, 30000 / 4000]), two[1] * (0.03 * two[2] - 0.01 * two[0])
        first = flow * np.array([1, 3, 0, 305]) + 4 * two - (flow + 4) * one + 100 * made * main[0]
        second = (flow + 4) * (one - two) + 40 * (made * main[1] + np.array([1, 0, -1, 0]) * side)
        first[3] += 5 * (320 - one[3])
        second[3] += 2.5 * (wall - two[3])
        return [*first, *second, 0.5 * (290 - wall) + (two[3] - wall) / 8]

    volumes = np.repeat([100, 40, 1], 4)[:9]
    expected = integrated(balances, volumes * [0.2, 1, 0, 300, 0.2, 1, 0, 310, 295]) / volumes
    names = [f"{name}_{vessel}" for vessel in ("R1", "R2") for name in "ABCT"] + ["Tw_R2"]
    assert [each.name for each in defined(RECYCLE).states] == names
    assert followed(RECYCLE, names) == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_a_fed_batch_agrees_with_scipy():
    def balances(_, x, flow):
        reacting = 0.1 * x[0] * x[1] / x[3]
        return [flow - reacting, -2 * reacting, reacting, flow]

    found = followed(FED_BATCH, ["A_R1", "B_R1", "C_R1", "V"])
    found[:, :3] *= found[:, 3:]
    assert found == pytest.approx(integrated(balances, [4, 20, 0, 20]), rel=1e-3, abs=1e-3)


def test_a_volume_that_boils_down_keeps_its_species():
    text = FED_BATCH.replace("states.V = {", 'states.V = { rate = "F - 2",')
    rates = rates_at(defined(text), {"A_R1": 0.5, "B_R1": 0.0, "C_R1": 2.0, "V": 30.0, "F": 5.0})
    assert [30 * rates["A_R1"] + 0.5 * 3, 30 * rates["C_R1"] + 2 * 3] == pytest.approx([5, 0])


def test_a_pipe_delays_by_its_volume_at_a_changing_flow_and_is_not_published():
    # Against the volume that has flowed, the delay is constant.
    flowed = np.r_[0, np.cumsum(FLOWS[:-1] / 2)]
    arriving = lambda v: -np.expm1(-max(v - 50, 0) / 50)  # noqa: E731
    path = solve_ivp(lambda v, a: (arriving(v) - a) / 50, (0, 300), [0], max_step=1, dense_output=True)
    assert followed(PIPE, ["A_R2"])[:, 0] == pytest.approx(path.sol(flowed)[0], abs=0.003)
    assert Estimator.from_config(parse_config(PIPE)).layout.names == ("A_R1", "A_R2")


def warned_of(text):
    return examine(parse_config(text).units["u"], {}).coarse_pipes


def test_check_warns_of_a_long_pipe_and_its_cure_works():
    assert not warned_of(PIPE)
    long = PIPE.replace("volume = 50 }\nstreams.product", "volume = 100 }\nstreams.product")
    (warning,) = warned_of(long)
    said, points = re.search(r"R2 can be off by (.*)% .* Write (points = .*)", warning).groups()
    cured = long.replace("volume = 100", f"volume = 100, {points}")
    since = np.maximum(TIMES / 60 * 10 - 100, 0) / 50
    errors = [
        Estimator.from_config(parse_config(each)).run(TIMES, {"F": 10.0}).values["A_R2"]
        - (1 - (1 + since) * np.exp(-since))
        for each in (long, cured)
    ]
    assert np.abs(errors[0]).max() == pytest.approx(float(said) / 100, rel=0.1)
    assert np.abs(errors[1]).max() < 0.005 and not warned_of(cured)
    assert "Cover it with the `noise`" in warned_of(long.replace("volume = 100", "volume = 2000"))[0]


def test_an_edit_keeps_what_is_in_a_pipe():
    first, second = (
        Estimator.from_config(parse_config(PIPE.replace("0.001", k))) for k in ("0.001", "0.002")
    )
    first.run(TIMES[:15], {"F": FLOWS[:15]})
    assert "pipe" not in second._restore(first._save(everything=True).changed).summary
    found = second.run(TIMES[15:], {"F": FLOWS[15:]}).values["A_R2"]
    assert found == pytest.approx(followed(PIPE, ["A_R2"])[15:, 0], abs=1e-6)


def random_network(rng, vessels, species, pipes):
    """Flows go from the feed to the product, or round a loop. Each reaction keeps the mass."""
    masses = dict(zip((f"S{i}" for i in range(species)), rng.integers(1, 9, species).tolist(), strict=True))
    changing = rng.random(vessels) < 0.3
    volumes = {f"R{i}": rng.uniform(5, 200) for i in range(vessels)}
    lines = [f"species = {list(masses)}"]
    for i, name in enumerate(volumes):
        lines += [f"vessels.{name}.volume = {repr('V' + str(i)) if changing[i] else volumes[name]}"]
    states = [*masses, *(f"V{i}" for i in np.flatnonzero(changing))]
    lines += [f"states.{name} = {{ initial = 1, initial_sd = 1, noise = 1 }}" for name in states]
    for i in range(3):
        a, b, c, catalyst = rng.choice(list(masses), 4)
        equation = (
            f"{a} + 2 {b} + {catalyst} <=> ({masses[a]} + 2 * {masses[b]}) / {masses[c]} {c} + {catalyst}"
        )
        lines += [f'reactions.r{i} = {{ equation = "{equation}", rate = "{a} * {b}^2 * {catalyst} - {c}" }}']
    streams = []
    for path in range(5):
        stops, flow = rng.permutation(list(volumes))[: rng.integers(2, 5)].tolist(), f"F * {rng.random()}"
        stops = [None, *stops, None] if path % 2 else [*stops, stops[0]]
        streams += [(stops[k], stops[k + 1], flow) for k in range(len(stops) - 1)]
    streams += [(None, f"R{i}", "F") for i in np.flatnonzero(changing)]
    piped = [i for i, (source, to, _) in enumerate(streams) if source and to][:pipes]
    for i, (source, to, flow) in enumerate(streams):
        keys = [
            f'from = "{source}"' if source else "S0 = 2",
            f'flow = "{flow}"',
            *[f'to = "{to}"'] * bool(to),
        ]
        lines += [f"streams.s{i} = {{ {', '.join(keys + ['volume = 7'] * (i in piped))} }}"]
    volumes |= {f"V{i}": volumes[f"R{i}"] for i in np.flatnonzero(changing)}
    return defined(HEAD.split("species")[0] + "\n".join(lines)), masses, volumes, streams


@pytest.mark.parametrize("seed", range(25))
def test_random_networks_conserve_mass(seed):
    rng = np.random.default_rng(seed)
    size = (10, 8, 0) if seed == 0 else (rng.integers(2, 7), rng.integers(2, 6), 2)
    model, masses, volumes, streams = random_network(rng, *size)
    values = {each.name: volumes.get(each.name, rng.uniform(0, 2)) for each in model.states} | {"F": 9.0}
    rates = rates_at(model, values)
    places = np.sort((Legendre.basis(6) - Legendre.basis(5)).roots()) / 2 + 0.5
    shares = np.linalg.solve(np.vander(places, increasing=True).T, 1 / np.arange(1, 7))
    gains = []
    for state in (each for each in rates if each[0] == "S"):
        name, place, *point = state.split("_")
        volume = 7 * shares[int(point[0]) - 1] if point else volumes[place]
        growth = 0 if point else rates.get(f"V{place[1:]}", 0)
        gains += [masses[name] * volume * rates[state], masses[name] * values[state] * growth]
    for source, to, flow in streams:
        flow = 9 * float(flow.partition("*")[2] or 1)
        gains += [-flow * 2 * masses["S0"]] * (source is None)
        gains += [flow * mass * values[f"{name}_{source}"] for name, mass in masses.items() if to is None]
    assert abs(sum(gains)) < 1e-12 * np.abs(gains).sum()


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("2A+B->3C", [-2, -1, 3]),
        ("1/2 A + 0.5*B ⇌ 1e+1 C", [-0.5, -0.5, 10]),
        ("A = B", [-1, 1]),
        ("0 → A", [1]),
    ],
)
def test_equations_are_read_as_chemists_write_them(equation, expected):
    assert [each.sign * each.coefficient for each in parse_equation(equation, "ABC")] == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"F + 4"',
            '"F + 3"',
            r"vessels.R1: .* not balance. In: feed = F, recycle = 4. Out: forward = F \+ 3",
        ),
        ('from = "R2", flow = "F"', 'from = "R2", flow = "where(Tj, F, 0)"', "vessels.R2: .* not balance"),
        ("flow = 4 ", "flow = -4 ", "streams.recycle.flow: is -4"),
        ("A + 2 B -> C", "A + 2 X -> C", "reactions.main.equation: .* 'X', which is not a species"),
        ("A + 2 B -> C", "A + 2 B C", "reactions.main.equation: 'A . 2 B C' needs one arrow"),
        ("A + 2 B -> C", "A B -> C", "lacks a . in 'A B'"),
        ("A + 2 B -> C", "A + -> C", "lacks a species"),
        ("A + 2 B -> C", "A ->", "empty side"),
        ("A + 2 B -> C", "A + -2 B -> C", "coefficient of -2"),
        ("A + 2 B -> C", "A + n B -> C", "reactions.main.equation: there is no name 'n'"),
        ("speed * A * B", "speed * A * Z", "reactions.main.rate: there is no name 'Z'"),
        ("speed * A * B", "speed * * B", "reactions.main.rate: expected a number"),
        ("A = 1, B = 3", "A = 1, X = 3", "streams.feed.X: is not a species"),
        ("A = 1, B = 3", "A = true", "streams.feed.A: must be a finite number"),
        (", T = 305", "", "streams.feed.T: is missing"),
        ('to = "R2"', 'to = "R3"', "streams.forward.to: there is no vessel 'R3'"),
        ('to = "R2"', 'to = "R2", A = 1', "streams.forward.A: is only for a feed"),
        ('flow = "F", A', 'flow = "F * A", A', "streams.feed.flow: uses A; say of which vessel"),
        ("heat_capacity = 4000", "", "reactions.main.enthalpy: needs the model's `heat_capacity`"),
        ("volume = 40", "volume = 0", "vessels.R2.volume: must be above 0"),
        ("flow = 4 ", 'flow = 4, volume = "dH" ', "streams.recycle.volume: must be above 0"),
        ("heat_capacity = 4000", 'heat_capacity = "dH"', "heat_capacity: must be above 0"),
        ("let.", 'events.e = { when = "T > 1", set.A_R1 = 0 }\nlet.', "e.when: uses T; say of which vessel"),
        ("T = 305", "T = 305, volume = 9", "feed.volume: is for a pipe between .* inputs delay = "),
        ("states.T_R2", "states.T_R3", "states.T_R3: has no `rate`"),
        ("initial = 1, ", "", "states.B.initial: is missing for B_R1"),
        ("states.B = {", 'states.B = { rate = "0",', "states.B.rate: comes from the reactions"),
        ("k = 0.05", "C = 0.05", "species: gives each vessel a C"),
        ('"C"]', '"C", "A"]', "'A' is listed twice"),
        ('kind = "reactions"', 'kind = "equations"', 'species: is only for kind = "reactions"'),
    ],
)
def test_a_slip_is_named(old, new, message):
    assert old in RECYCLE
    with pytest.raises(ConfigError, match=f"units.u.model.*{message}"):
        Estimator.from_config(parse_config(RECYCLE.replace(old, new)))


def test_outputs_and_events_may_use_a_vessels_copy_of_a_name():
    more = """
        events.dose = { when = "run_time > 1", set = { A_R1 = "A_R1 + speed_R1" } }
        [units.u.outputs]
        fast.expression = "speed_R2"
    """
    model = defined(RECYCLE + more)
    values = {"k": 0.05, "k_R2": 0.02, "T_R1": 300.0, "T_R2": 300.0, "A_R1": 1.0}
    assert evaluate(model.outputs[0].tree, values) == pytest.approx(0.02)
    assert evaluate(model.events["dose"].changes["A_R1"], values) == pytest.approx(1.05)


PIPED = RECYCLE.replace("flow = 4 ", "flow = 4, volume = 10 ")


@pytest.mark.parametrize("text", [PIPED, FED_BATCH, example_text("recycle"), example_text("fermenter")])
def test_the_printed_equations_are_the_same_model(text, tmp_path):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    printed = as_equations(tmp_path / "a.toml", None)
    (was,), (now,) = (parse_config(each).units.values() for each in (text, printed))
    assert now.model.kind == "equations" and now.sensors == was.sensors
    assert define_model(now) == define_model(was)


def test_a_fit_can_write_one_vessels_noise():
    text = rewrite(RECYCLE, "u", {("model", "states", name, "noise"): 0.5 for name in ("A_R2", "Tw_R2")})
    noises = {each.name: each.noise for each in defined(text).states}
    assert [noises[name] for name in ("A_R1", "A_R2", "Tw_R2")] == [0.001, 0.5, 0.5]


def test_the_manuals_network_is_valid_and_the_example_is_short():
    page = (Path(__file__).parents[3] / "docs/networks.md").read_text("utf-8")
    text = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    assert len(define_model(*parse_config(text).units.values()).states) == 8
    assert tomllib.loads(example_text("recycle")) and len(example_text("recycle").splitlines()) <= 40
