"""Reads a unit of measure as engineers type it. Pint knows what each symbol is worth.

Only the symbols listed here count. To Pint, pH is a picohenry, and the N of "mg N/L" is a newton.
"""

import math
import re
from functools import cache, lru_cache
from typing import Any, NamedTuple, Self

_BASES = {"length": "m", "mass": "kg", "time": "s", "temperature": "K", "substance": "mol", "current": "A"}
_ATMOSPHERE = 101325.0
_PREFIXED = re.compile(r"[nuµμmcdhkMG]?(?:m|g|mol|M|L|l|J|cal|W|Wh|Pa|bar|s|V|A)|[uµμm]S|c(?:P|St)")
_PLAIN = "h min d week K degC degF degR t lb gal ft in Btu hp atm psi torr mmHg mmH2O inH2O percent ppm"
_SPELT = {
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "K": "degk kelvin",
    "degC": "celsius",
    "degF": "fahrenheit",
    "L": "liter liters litre litres ltr lit",
    "mL": "cc",
    "mol": "mole moles gmol",
    "kmol": "kgmol kgmole",
    "t": "tonne tonnes",
    "lb": "lbs lbm",
    "percent": "% pct",
    "0.001 ppm": "ppb",
    "453.59237 mol": "lbmol",
    "42 gal": "bbl",
    "42 gal/d": "bpd",
    "1000 lb": "klb",
    "1e6 Btu": "mmbtu",
    "gal/min": "gpm usgpm",
    "gal/h": "gph",
    "L/min": "lpm",
    "L/h": "lph",
    "t/h": "tph",
    "ft3/min": "cfm",
    "1/min": "rpm",
    "1/s": "hz",
}
_IN_ANY_CASE = "m mm cm g mg kg mL mol mmol kmol J kJ MJ GJ cal kcal W kW MW kWh Pa kPa MPa bar mbar L s"
_SYNONYMS = {each.lower(): each for each in f"{_PLAIN} {_IN_ANY_CASE}".split()}
_SYNONYMS |= {word: text for text, words in _SPELT.items() for word in words.split()}
# Of gas at 101.325 kPa: the volume, and the temperature.
_NORMAL = {"Ncum": ("m3", 273.15), "Scum": ("m3", 288.15), "NL": ("L", 273.15), "NmL": ("mL", 273.15)}
_SHARE = re.compile(
    r"(?i)(?:(?P<before>wt|w|weight|mass|mole?|vol|v)[ .-]*%"
    r"|%[ (]*(?P<after>wt|mass|mol|vol|w/w|v/v|m/m)[.)]?"
    r"|ppm ?(?P<ppm>w|wt|v|mol))"
)
_PRESSURE = re.compile(r"(?i)(m?bar|psi|[kM]?Pa) ?\(?(g|a|abs)\)?")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--")
_REWRITTEN = (
    (r"(?i)(?:[°º˚]|\bdeg(?:rees?)?[ ._]?|\bo(?=[CF]\b)) ?([CFKR])\b", lambda m: f" deg{m[1].upper()}"),
    (r"℃", " degC"),
    (r"℉", " degF"),
    (r"(?i)\b([NS])m\^?3", lambda m: f"{m[1].upper()}cum"),
    (r"\bM(?=[23])", "m"),
    (r"/S\b", "/s"),
    (r" per ", "/"),
    (r"(?<=[a-z])(?<!deg)K\b", " K"),
)
_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_TOKEN = re.compile(
    rf"[ *·⋅.×]*(?:(?P<mark>[(/])|(?P<number>{_NUMBER}(?:e[0-9])?)|(?P<symbol>(?:mm|in)H2O|[^\W\d_]+|[%)])"
    rf"(?:(?:\^|\*\*)?(?P<power>-?{_NUMBER}))?)"
)


class Uom(NamedTuple):
    powers: tuple[float, ...] = (0.0,) * len(_BASES)
    size: float = 1.0
    """In SI units."""
    zero: float | None = 0.0
    """Where its scale starts, in SI units: 273.15 for °C. None for what is computed."""
    clock: float = 1.0
    """The part of `size` that comes from units of time."""
    is_by_mass: bool | None = None
    """Of a share such as wt% or mol%."""

    def times(self, other: "Uom", power: float = 1.0) -> Self:
        powers = tuple(round(a + power * b, 6) + 0.0 for a, b in zip(self.powers, other.powers, strict=True))
        return type(self)(powers, self.size * other.size**power, None, self.clock * other.clock**power)

    def has_dimension(self, **powers: float) -> bool:
        return self.powers == tuple(powers.get(name, 0.0) for name in _BASES)

    @property
    def in_si(self) -> str:
        parts = zip(_BASES.values(), self.powers, strict=True)
        return " ".join(base + (f"^{power:g}" if power != 1 else "") for base, power in parts if power)


PURE = Uom()


@lru_cache(maxsize=1024)
def parse_uom(text: str | None, gas_by_volume: bool = False) -> Uom | None:
    """None for free text. A normal cubic metre is an amount of gas, or with `gas_by_volume` just a m3."""
    if not text or len(text := text.strip()) > 40:
        return None
    if text in ("-", "–", "fraction"):
        return PURE
    if share := _SHARE.fullmatch(text):
        basis = (share["before"] or share["after"] or share["ppm"]).lower()
        return Uom(
            size=1e-6 if share["ppm"] else 0.01, is_by_mass=basis[0] == "w" or basis in ("mass", "m/m")
        )
    if (pressure := _PRESSURE.fullmatch(text)) and (uom := _symbol(pressure[1], False)):
        return uom._replace(zero=_ATMOSPHERE if pressure[2].lower() == "g" else 0.0)
    text = text.translate(_SUPERSCRIPTS)
    for pattern, replacement in _REWRITTEN:
        text = re.sub(pattern, replacement, text)
    # A lone C is Celsius in C/min and in kJ/(kg C), and carbon in mol C/L.
    if re.match(r"[CF]\b|.?(?:J|cal|W)\b|(?i:btu)", text):
        text = re.sub(r"\b([CF])\b", r"deg\1", text)
    try:
        uom = _compound(text.strip(), gas_by_volume)
    except ArithmeticError:
        return None
    return uom if uom and 1e-60 < uom.size < 1e60 else None


def _compound(text: str, gas_by_volume: bool) -> Uom | None:
    """All that follows a slash is below the line, as in kJ/kg K."""
    if re.search(r"(?:g|mol) [AMVW]\b", text):  # of a species
        return None
    outer: list[tuple[Uom, float]] = []
    total, side, place, count = PURE, 1.0, 0, 0
    while place < len(text):
        if not (token := _TOKEN.match(text, place)):
            return None
        place, count = token.end(), count + 1
        if token["mark"] == "(":
            outer.append((total, side))
            total, side = PURE, 1.0
        elif token["mark"]:
            side = -1.0
        else:
            part: Uom | None
            if token["symbol"] == ")" and outer:
                part, (total, side) = total, outer.pop()
            elif token["number"]:
                part = Uom(size=float(token["number"]))
            else:
                part = _symbol(token["symbol"], gas_by_volume)
            if part is None or (count == 1 and place == len(text) and not token["power"]):
                return part
            total = total.times(part, side * float(token["power"] or 1))
    return None if outer or not count else total._replace(zero=0.0)


def _symbol(symbol: str, gas_by_volume: bool) -> Uom | None:
    if symbol in _NORMAL or symbol == "Nl":
        volume, kelvin = _NORMAL.get(symbol, _NORMAL["NL"])
        uom = _compound(volume, False) or PURE
        moles = _ATMOSPHERE * uom.size / (gas_constant().size * kelvin)
        return uom if gas_by_volume else _of_pint("mol")._replace(size=moles)
    if _PREFIXED.fullmatch(symbol) or symbol in _PLAIN.split():
        return _of_pint(symbol.replace("μ", "µ"))
    return _compound(text, False) if (text := _SYNONYMS.get(symbol.lower())) else None


def gas_constant() -> Uom:
    return _of_pint("molar_gas_constant")


@cache
def _of_pint(symbol: str) -> Uom:
    zero, one = (_registry().Quantity(number, symbol).to_base_units() for number in (0.0, 1.0))
    powers = tuple(float(one.dimensionality[f"[{name}]"]) for name in _BASES)
    uom = Uom(powers, float(f"{one.magnitude - zero.magnitude:.13g}"), float(zero.magnitude))
    return uom._replace(clock=uom.size) if uom.has_dimension(time=1) else uom


@cache
def _registry() -> Any:
    import pint  # with its definitions, it takes half a second

    return pint.UnitRegistry()


def is_one(ratio: float) -> bool:
    return math.isclose(ratio, 1.0, rel_tol=1e-4)
