import random
import subprocess
import sys

import pytest
from scipy import constants as si

from stirsense.model.uom.parsing import parse_uom

MOLES_IN_NM3 = 1 / si.value("molar volume of ideal gas (273.15 K, 101.325 kPa)")


@pytest.mark.parametrize(
    ("spellings", "base", "size", "zero"),
    [
        ("m3/h|m³/h|m^3/hr|M3/H|m3 h-1|m³·h⁻¹|m**3 / hour|m3 per h", "m^3 s^-1", 1 / 3600, 0),
        ("Nm3/h|Nm³/h|NM3/HR", "s^-1 mol", MOLES_IN_NM3 / 3600, 0),
        ("°C|degC|deg C|DEGC|ºC|℃|C|oC|Celsius|° C", "K", 1, 273.15),
        ("°F|degF|F", "K", 5 / 9, si.convert_temperature(0, "F", "K")),
        ("K|degK|°K|kelvin", "K", 1, 0),
        ("kJ/(mol K)|kJ/mol/K|kJ/mol K|kJ/molK|kJ/(mol.°C)|kJ/mol C", "m^2 kg s^-2 K^-1 mol^-1", 1e3, 0),
        ("L/(mol·min)|l/mol/min|L mol-1 min-1|1/(M min)|L/(mol*min)", "m^3 s^-1 mol^-1", 1e-3 / 60, 0),
        ("W/m2K|W/(m²·K)", "kg s^-3 K^-1", 1, 0),
        ("%|wt%|wt.%|% w/w|mol%|vol %|g/100 g", "", 0.01, 0),
        ("barg|bar(g)|BARG|bar g", "m^-1 kg s^-2", si.bar, si.atm),
        ("psia|psi", "m^-1 kg s^-2", si.psi, 0),
        ("gpm|GPM|gal/min", "m^3 s^-1", si.gallon / 60, 0),
        ("bbl/d|BPD", "m^3 s^-1", si.barrel / si.day, 0),
        ("1/h|/h|h-1|h^-1|1/hr", "s^-1", 1 / 3600, 0),
        ("t/h|T/H|tph", "kg s^-1", 1 / 3.6, 0),
        ("klb/h|KLB/HR", "kg s^-1", si.pound / 3.6, 0),
        ("µg/mL|μg/ml|ug/mL|mg/L|MG/L|g/m3", "m^-3 kg", 1e-3, 0),
        ("(L/mol)^0.5/s|L^0.5/(mol^0.5 s)", "m^1.5 s^-1 mol^-0.5", 1e-3**0.5, 0),
    ],
)
def test_units_are_read_as_engineers_type_them(spellings, base, size, zero):
    for text in spellings.split("|"):
        uom = parse_uom(text)
        assert uom and uom.in_si == base, text
        assert (uom.size, uom.zero) == pytest.approx((size, zero), rel=1e-6), text


@pytest.mark.parametrize(
    "text",
    ["pH", "OD600", "mg N/L", "mol A/L", "g COD/L", "mol C/L", "a.u.", "4-20 mA", "m/(s", "km^999", "1/0"],
)
def test_free_text_is_no_unit(text):
    assert parse_uom(text) is None


def test_no_text_makes_it_fail():
    draws, pieces = random.Random(1), [*"()/*^-. 019mKLC%°e", "mol", "**", "Nm3", "barg", "gpm", "deg"]
    uoms = [parse_uom("".join(draws.choices(pieces, k=draws.randint(1, 9)))) for _ in range(3000)]
    assert any(uoms) and all(0 < each.size < 1e60 for each in uoms if each)


def test_pint_is_not_imported_for_a_file_without_units():
    program = """
import sys
from stirsense.config import parse_config
from stirsense.examples import example_text
from stirsense.model.uom.review import uom_warnings
(unit,) = parse_config(example_text("train")).units.values()
assert not uom_warnings(unit, [("sensors.T1", "its tag", "K")]) and "pint" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
