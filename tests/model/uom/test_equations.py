import re
from pathlib import Path

import pytest

from stirsense import ConfigError
from stirsense.config import load_config, parse_config
from stirsense.examples import example_names, example_text
from stirsense.model.uom.review import uom_warnings

TANK = """
[units.u]
inputs = { q = { uom = "L/min" }, Tc = { uom = "K" }, feed = { value = 2, uom = "mol/L" } }
sensors.T = { sd = 0.1 }
outputs.made = { expression = "q * (feed - C)", uom = "mol/min" }
[units.u.model]
kind = "equations"
time_unit = "min"
parameters.k = { value = 0.1, uom = "1/min" }
parameters.B = { value = 5000, uom = "K" }
parameters.Tr = { value = 330, uom = "K" }
parameters.V = { value = 500, uom = "L" }
parameters.rise = { value = 20, uom = "K L/mol" }
parameters.cool = { value = 0.2, uom = "1/min" }
let.r = "k * exp(-B * (1 / T - 1 / Tr)) * C"
states.C = { rate = "q / V * (feed - C) - r", initial = 1, initial_sd = 1, noise = 0, uom = "mol/L" }
states.T = { rate = "rise * r - cool * (T - Tc)", initial = 330, initial_sd = 1, noise = 0, uom = "K" }
"""
RECYCLE, TRAIN = example_text("recycle"), example_text("train")
VOLUME = "parameters.k2", 'parameters.V = { value = 60, uom = "L" }\nparameters.k2'


def warnings(text, *changes):
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return uom_warnings(*parse_config(text).units.values())


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (
            TANK,
            ('5000, uom = "K"', '42, uom = "kJ/mol"'),
            r"let.r: .*B is in kJ/mol.* constant.* 0.008314 here",
        ),
        (
            TANK,
            ('500, uom = "L"', '0.5, uom = "m3"'),
            r"C.rate: `q / V \* \(feed - C\)` is 1000 times too large",
        ),
        (TANK, ('0.1, uom = "1/min"', '0.1, uom = "1/s"'), "k is in 1/s.* Multiply it by 60"),
        (TANK, ('time_unit = "min"', 'time_unit = "h"'), 'time_unit = "min"'),
        (TANK, ('noise = 0, uom = "K"', 'noise = 0, uom = "°C"'), r"divides by T, .* \(T \+ 273.15\)"),
        (TANK, ('330, uom = "K"', '57, uom = "degC"'), r"divides by Tr, .* \(Tr \+ 273.15\)"),
        (TANK, ('Tc = { uom = "K"', 'Tc = { uom = "°C"'), "`T - Tc` mixes scales.* offset of 273.15"),
        (TANK, ('2, uom = "mol/L"', '2, uom = "g/L"'), "another dimension.* factor in kg mol\\^-1"),
        (TANK, ("sd = 0.1 }", 'sd = 0.1, uom = "°C" }'), "sensors.T: .* offset of -273.15"),
        (TANK, ("sd = 0.1 }", 'sd = 0.1, measures = "C", uom = "mM" }'), "sensors.T: .* Multiply it by 1000"),
        (TANK, ('"mol/min"', '"kmol/h"'), "outputs.made: .* Multiply it by 0.06"),
        (TANK, ('"q * (feed - C)", uom = "mol/min"', '"C / feed", uom = "%"'), "Multiply it by 100"),
        (TANK, ("(feed - C) - r", "(feed - C) - where(C > Tc, r, 0)"), "another dimension"),
        (RECYCLE, ('0.15, min = 0, uom = "L/(mol min)"', '1, uom = "L/(mol s)"'), "main.rate: .* by 60"),
        (RECYCLE, ('F", uom = "L/min"', 'F", uom = "m3/h"'), "streams.feed.flow: `F` is 60 times too large"),
        (RECYCLE, ('"J/(min K)"', '"W/K"'), "vessels.R1.heat: .*UA is in W/K.* Multiply it by 60"),
        (TRAIN, ('train1.F0" }', 'train1.F0", uom = "m3/h" }'), "inputs.F0.uom: .* Multiply it by 16.6667"),
        (TRAIN, ("reactors = 3", 'reactors = 3\nparameters.E.uom = "J/mol"'), "4.184 times too large"),
    ],
)
def test_a_slip_is_named_with_its_cure(text, changes, message):
    assert re.search(message, "\n".join(warnings(text, *changes)))


@pytest.mark.parametrize(
    "changes",
    [
        (),
        ('500, uom = "L"', '0.5, uom = "m3"', "q / V", "q / V / 1000"),
        ('500, uom = "L"', '500, uom = "drums"'),
        ('5000, uom = "K"', "5000"),
        ('"K L/mol"', '"°C L/mol"'),
        ('Tc = { uom = "K"', 'Tc = { uom = "°C"', "T - Tc", "T - Tc - 273.15"),
        ('Tc = { uom = "K"', 'Tc = { uom = "°C"', "T - Tc", "T - (Tc + 273.15)"),
        ('noise = 0, uom = "K"', 'noise = 0, uom = "°C"', "1 / T ", "1 / (T + 273.15) ", "T - Tc", "T - 20"),
        ('"K"', '"°C"', "-B * (1 / T - 1 / Tr)", "(T - Tr) / B"),
        ('"K"', '"°C"', "-B * (1 / T - 1 / Tr)", "1", '{ uom = "°C" }', '{ value = 5, uom = "K" }'),
        ('q = { uom = "L/min"', 'q = { uom = "NL/min"'),
        ('* C"\n', '* C * log(C)"\n'),
    ],
)
def test_what_is_right_or_unknown_gives_no_warning(changes):
    assert warnings(TANK, *changes) == []


def named(old, uom):
    """Puts a parameter in the place of a number of the example `recycle`."""
    key, number = old.split(" = ")
    return (
        old,
        f'{key} = "x"',
        "parameters.k1",
        f'parameters.x = {{ value = {number}, uom = "{uom}" }}\nparameters.k1',
    )


@pytest.mark.parametrize(
    ("old", "right", "wrong", "message"),
    [
        ("enthalpy = -60000", "J/mol", "kJ/mol", "vessels.R1.heat: .*x is in kJ/mol.* by 0.001"),
        ("heat_capacity = 4000", "kJ/(m3 K)", "J/(kg K)", "heat_capacity: .*factor in m.-3 kg"),
        ("volume = 60", "L", "m3", "streams.feed.flow: `F` is 1000 times too large .*x is in m3"),
        ("A = 2", "kmol/m3", "mmol/L", "streams.feed.A: .* by 0.001"),
        ("T = 310", "K", "°C", "streams.feed.T: .*offset of 273.15"),
    ],
)
def test_a_networks_slip_is_told_at_a_key_that_the_user_wrote(old, right, wrong, message):
    assert not warnings(RECYCLE, *named(old, right))
    found = warnings(RECYCLE, *named(old, wrong))
    assert re.search(message, found[0]) and "in the balance" not in "".join(found)


def test_a_pipes_volume_is_in_the_unit_of_the_vessels():
    pipe = 'flow = "R"', 'flow = "R", points = 3, volume = 9', *named("volume = 9", "m3")
    assert "recycle.volume: `x` is 1000 times" in "".join(warnings(RECYCLE, *pipe, "= 60", '= "V"', *VOLUME))


def test_one_slip_in_many_tanks_is_told_once():
    assert len(warnings(TRAIN, "reactors = 3", 'reactors = 3\nparameters.E.uom = "J/mol"')) == 1


def test_nothing_shipped_gives_a_warning():
    configs = [parse_config(example_text(name)) for name in example_names()]
    configs += map(load_config, (Path(__file__).parents[3] / "deploy").rglob("stirsense.toml"))
    assert [text for config in configs for unit in config.units.values() for text in uom_warnings(unit)] == []


def test_with_strict_units_a_slip_is_an_error():
    strict = TANK.replace("[units.u]", "[units.u]\nstrict_units = true")
    assert warnings(strict) == []
    with pytest.raises(ConfigError, match=r"units.u.model.states.C.rate: .* 1000 times too large"):
        parse_config(strict.replace('500, uom = "L"', '0.5, uom = "m3"'))
