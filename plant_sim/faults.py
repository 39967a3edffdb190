"""The faults that can be switched on, and how they are written."""

import re
from dataclasses import dataclass, field
from difflib import get_close_matches
from math import inf, isfinite
from typing import Literal, NamedTuple

MAX_NUMBER = 1e9


class Kind(NamedTuple):
    help: str
    tags: Literal["none", "any", "instrument", "process", "concentration", "temperature"] = "none"
    number: float | Literal["needed"] | None = None  # its default, if it takes one
    once: bool = False
    least: float = -MAX_NUMBER
    most: float = MAX_NUMBER


KINDS = {
    "down": Kind("closes the port and forgets every session"),
    "freeze": Kind("answers nothing, with its sockets open"),
    "stall": Kind("the server answers, but the tags and the heartbeat stand still"),
    "shift": Kind("restarts with another namespace index, and decoys in the old one", once=True),
    "missing": Kind("the tag does not exist", "any"),
    "limit": Kind("refuses calls with more nodes than this", number=10, least=1),
    "refuse-writes": Kind("writes are refused; without TAG, all of them", "any"),
    "slow-writes": Kind("a write takes this many seconds", number=5),
    "clamp-writes": Kind("a value written above this is cut off: GoodClamped", "any", "needed"),
    "suspended": Kind("the server's state is Suspended, and the tags stand still"),
    "service-level": Kind("its ServiceLevel; at 0 and 1 the tags stand still", number=0, least=0, most=255),
    "no-history": Kind("the tag's history cannot be read; without TAG, that of all", "any"),
    "history-gap": Kind("nothing is recorded in the history"),
    "slow-publishing": Kind(
        "grants no shorter publishing interval, in seconds", number=5, least=0, most=3600
    ),
    "slow-sampling": Kind("grants no shorter sampling interval, in seconds", number=5, least=0, most=3600),
    "queue": Kind("grants no longer queue", number=1, least=1),
    "max-items": Kind("grants no more items in a subscription", number=10, least=0),
    "max-subscriptions": Kind("grants no more subscriptions", number=1, least=0),
    "report-deadband": Kind("smaller changes are not reported, but a read shows them", "any", 0.5, least=0),
    "lose-messages": Kind("one published message in so many is lost", number=5, least=1),
    "no-republish": Kind("a lost message cannot be asked for again"),
    "secure-only": Kind("opens no unsecured channel, even to list its endpoints"),
    "plain-password": Kind("asks for the password unencrypted"),
    "no-timestamps": Kind("values carry no timestamp"),
    "no-source-timestamps": Kind("values carry only the server's timestamp"),
    "frozen-timestamps": Kind("timestamps stand still"),
    "skew": Kind("the clock is ahead by this many seconds", number=300),
    "jump-1970": Kind("one scan is stamped 1970", once=True),
    "jump-next-year": Kind("one scan is stamped a year ahead", once=True),
    "bad": Kind("bad status, no value", "instrument"),
    "uncertain": Kind("uncertain status", "instrument"),
    "nan": Kind("NaN, marked good", "instrument"),
    "huge": Kind("1e30, marked good", "instrument"),
    "stuck": Kind("a frozen transmitter", "instrument"),
    "deadband": Kind("the tag follows only larger changes", "instrument", 0.1, least=0),
    "high-limit": Kind("readings are cut off above this, with the limit bit", "instrument", "needed"),
    "low-limit": Kind("readings are cut off below this, with the limit bit", "instrument", "needed"),
    "override": Kind("forced to this by hand: GoodLocalOverride", "instrument", "needed"),
    "spike": Kind("one reading is off by this much", "instrument", 20, once=True),
    "offset": Kind("readings are off by this much", "instrument", 2),
    "drift": Kind("readings drift by this much a minute", "instrument", 1),
    "set": Kind("really changes a feed or a state", "process", "needed", once=True),
    "side-reaction": Kind(
        "uses up this share of a concentration a minute", "concentration", 0.1, least=0, most=10
    ),
    "heat-loss": Kind(
        "loses this share a minute of its warmth over the room", "temperature", 0.02, least=0, most=10
    ),
}
_DURATION = re.compile(r"(\d{1,9}\.?\d{0,9}|\.\d{1,9}) ?(ms|s|min|h|d|)")
_SECONDS = {"ms": 1e-3, "s": 1, "": 1, "min": 60, "h": 3600, "d": 86400}


@dataclass(eq=False)
class Fault:
    """In force from `start` to `end`, in seconds of plant time."""

    kind: str
    pattern: str = "*"
    number: float = 0.0
    start: float = 0.0
    end: float = inf
    tags: set[str] = field(default_factory=set)
    held: dict[str, float | str] = field(default_factory=dict)


def parse_seconds(text: str) -> float:
    if not (match := _DURATION.fullmatch(text.strip())):
        raise ValueError(f'{text!r:.40} is not a duration; write one like "600ms", "0.6s", "5min" or "2h"')
    return float(match[1]) * _SECONDS[match[2]]


def check_kind(name: str) -> str:
    if name not in KINDS:
        nearest = get_close_matches(name[:40], KINDS, n=1)
        hint = f"did you mean {nearest[0]!r}?" if nearest else "`plant-sim --help` lists them"
        raise ValueError(f"there is no fault {name!r:.40}; {hint}")
    return name


def parse_fault(text: str, now: float) -> Fault:
    """`KIND [TAG] [NUMBER] [at=DURATION] [for=DURATION]`, where `at` counts from `now`."""
    name, *words = text.split() or [""]
    kind, fault = KINDS[check_kind(name)], Fault(name)
    timing = dict(word.split("=", 1) for word in words if word.startswith(("at=", "for=")))
    words = [word for word in words if not word.startswith(("at=", "for="))]
    if kind.once and "for" in timing:
        raise ValueError(f"{name} happens once, so it takes no for=")
    fault.start = now + parse_seconds(timing.get("at", "0"))
    fault.end = fault.start + parse_seconds(timing["for"]) if "for" in timing else inf
    if kind.tags != "none" and words:
        fault.pattern = words.pop(0)
    elif kind.tags != "none" and name not in ("refuse-writes", "no-history"):
        raise ValueError(f"{name} needs a tag, as in: {name} {example_tag(name)}")
    if kind.number is not None and words:
        fault.number = _parse_number(words.pop(0), kind.least, kind.most)
    elif kind.number == "needed":
        raise ValueError(f"{name} needs a number after the tag")
    else:
        fault.number = kind.number or 0.0
    if words:
        raise ValueError(f"did not expect {words[0]!r:.40}; write: {usage(name)} [at=30s] [for=10s]")
    return fault


def example_tag(name: str) -> str:
    return "train1.CA1" if KINDS[name].tags == "concentration" else "train1.T1"


def usage(name: str) -> str:
    kind = KINDS[name]
    number = "" if kind.number is None else " NUMBER" if kind.number == "needed" else f" [{kind.number:g}]"
    return f"{name}{'' if kind.tags == 'none' else ' TAG'}{number}"


def _parse_number(word: str, least: float, most: float) -> float:
    try:
        number = float(word)
    except ValueError:
        number = inf
    if not (isfinite(number) and least <= number <= most):
        raise ValueError(f"{word!r:.40} is not a number from {least:g} to {most:g}")
    return number
