"""Says a unit's findings in plain words."""

from collections.abc import Iterator

from stirsense.offline.observability.advice import Advice
from stirsense.offline.observability.findings import Doubt, Findings, blind_groups
from stirsense.offline.observability.rank import Rank
from stirsense.offline.observability.series import PRIME
from stirsense.wording import aligned, duration, listed

_WORTH_MEASURING = 0.05  # the share of their sd that the wanted quantities must lose
_MOST_CANDIDATES, _MOST_NAMED = 3, 6


def describe(findings: Findings, adapts: bool) -> Iterator[str]:
    """`adapts` is whether the bank has an observer that estimates parameters."""
    yield from _ranks(findings)
    yield from _assumptions(findings)
    yield from (f"warning: {each}" for each in findings.coarse_pipes)
    if findings.faint_states:
        yield (
            f"warning: the sensors barely see {listed(findings.faint_states)}: "
            "at these noise levels they add little to what the model says"
        )
    for first, second in findings.faint_pairs:
        yield f"warning: the sensors barely see a rise in {first} that comes with a fall in {second}"
    if findings.undefined_outputs:
        yield f"warning: {listed(findings.undefined_outputs)} cannot be computed where the unit is judged"
    if findings.model.estimated and not adapts:
        yield "warning: parameters have an `sd`, but without `adaptive` or `mhe` no observer estimates them"
    harmless = []
    for doubt in findings.doubts:
        if doubt.is_exact or doubt.at_risk or len(doubt.parameters) > 1:
            yield _doubt(doubt)
        else:
            harmless += doubt.parameters
    if harmless:
        yield f"Little is learnt about {listed(harmless)}, but no hidden state depends much on that."
    if any(len(each.parameters) > 1 for each in findings.doubts):
        yield "To separate parameters, measure a state at risk, or fix one of them with `sd = 0`."
    model = findings.model
    uoms = {each.name: each.uom or "" for each in (*model.states, *model.estimated)}
    uoms |= {each.name: each.uom or "" for each in model.outputs}
    if findings.sds:
        rows = [[name, f"{sd:.2g}", f"{alone:.2g}", uoms[name]] for name, (sd, alone) in findings.sds.items()]
        yield ""
        yield from aligned([["not measured", "expected sd", "without sensors", ""], *rows])
    if findings.advice:
        yield ""
        if findings.sds and findings.trajectory and not findings.trajectory.is_steady:
            yield "The sds above are at the end of the batch. Those below are means over all of it."
        yield from _advice(findings.advice, uoms)


def _advice(advice: Advice, uoms: dict[str, str]) -> Iterator[str]:
    def amount(sd: float, name: str) -> str:
        return f"{sd:.2g} {uoms[name]}".rstrip()

    def share(part: float) -> str:
        return "over 99%" if part > 0.99 else f"{max(part, 0):.0%}"

    names, often = list(advice.sds), f"every {duration(advice.interval)}"
    wanted = listed(names) if len(names) <= _MOST_NAMED else f"the {len(names)} wanted quantities"
    if not advice.candidates:
        yield f"No further measurement can be advised for {wanted}: every state has a sensor."
        return
    best, *others = advice.candidates[:_MOST_CANDIDATES]
    assumed = f"{often} with an sd of {amount(best.sd, best.state)} ({best.origin})"
    by = f"by {share(best.narrowing)}{' on average' if len(names) > 1 else ''}"
    if best.narrowing < _WORTH_MEASURING:
        yield f"No one further measurement would narrow {wanted} much."
        yield f"The best is {best.state}: read {assumed}, it would cut the sd {by}."
        return
    yield f"To narrow {wanted} most, measure {best.state}."
    yield f"Read {assumed}, it would cut {'their' if len(names) > 1 else 'the'} sd {by}:"
    cuts = {name: 1 - best.sds[name] / advice.sds[name] for name in names}
    rows = [
        [name, f"{advice.sds[name]:.2g}", f"{best.sds[name]:.2g}", share(cuts[name]), uoms[name]]
        for name in sorted(names, key=lambda name: -cuts[name])
    ]
    yield from aligned([["wanted", "sd now", "sd then", "cut", ""], *rows])
    if others := [each for each in others if each.narrowing >= _WORTH_MEASURING]:
        parts = [
            f"{each.state} (sd {amount(each.sd, each.state)}) by {share(each.narrowing)}" for each in others
        ]
        yield f"Next best, read as often: {'; '.join(parts)}."
    yield "For another accuracy or interval, add the sensor with its `sd` and `every`, and check again."


def _ranks(findings: Findings) -> Iterator[str]:
    rank, general = findings.configured, findings.general
    if rank is None or general is None:
        yield "warning: no rank can be given: a rate or a sensor is undefined at `initial` and beyond"
        return
    headline = f"Observability: rank {rank.value} of {len(rank.names)}"
    if not rank.is_complete:
        yield f"{headline} or more; the model is too large to follow further."
        return
    if general.value > rank.value:
        yield (
            f"{headline} as configured. It is rank {general.value} of {len(rank.names)} in general: "
            "from other initial values, or while inputs change."
        )
    else:
        yield f"{headline}." if rank.blind else f"{headline}: every state leaves its mark on the readings."
    if findings.switches and rank.blind:
        yield "That is of the best moment at these inputs. Other conditions, or an event, may show more."
    groups = blind_groups(rank)
    if alone := [names[0] for names in groups if len(names) == 1]:
        yield f"warning: the sensors cannot see {listed(alone)}: unobservable, so only the model speaks there"
    for names in groups:
        if len(names) > 1:
            yield f"warning: the sensors cannot see {_blind_spot(rank, names)}"


def _blind_spot(rank: Rank, names: list[str]) -> str:
    directions = [each for each in rank.blind if each.keys() <= {*names}]
    if list(directions[0].values()) == [PRIME - 1, 1] and len(names) == 2:
        return (
            f"the difference {names[0]} - {names[1]}: it is unobservable, "
            "as one can rise and the other fall by as much with no change in any reading"
        )
    count = "a combination" if len(directions) == 1 else f"{len(directions)} combinations"
    return f"{count} of {listed(names)}: they can change together with no change in any reading"


def _assumptions(findings: Findings) -> Iterator[str]:
    by_origin: dict[str, list[str]] = {}
    for name, (value, origin) in findings.inputs.items():
        by_origin.setdefault(origin, []).append(f"{name} = {value:g}")
    if by_origin:
        parts = "; ".join(f"{', '.join(values)} ({origin})" for origin, values in by_origin.items())
        yield f"Measured inputs are taken as {parts}. Set them with --at or read them with --connect."
    if findings.is_idle:
        yield "warning: `active` is false at these inputs; give those of a running unit with --at"
    trajectory = findings.trajectory
    if trajectory is None or not findings.is_noise_judged:
        yield "warning: noise levels were not judged: the model cannot be followed from `initial`"
        return
    span = duration(trajectory.duration * findings.model.seconds_per_time_unit)
    if trajectory.is_steady:
        yield f"Noise levels are judged over {span} at the model's steady state."
    else:
        yield f"Noise levels are judged over the first {span} from `initial`, as for a batch."
    played = list(dict.fromkeys(each.name for each in trajectory.jumps))
    if played:
        yield f"Events in that time: {', '.join(played)}."
    if others := [name for name in findings.model.events if name not in played]:
        yield f"Events that do not fire then, with the inputs held, are left out: {', '.join(others)}."
    by_interval: dict[float | None, list[str]] = {}
    for name, interval in findings.intervals.items():
        by_interval.setdefault(interval, []).append(name)
    for interval, names in by_interval.items():
        if interval is None:
            yield f"With no tag, column or `every`, results of {listed(names)} count for the rank only."
        else:
            yield f"Sampled sensors ({', '.join(names)}) are taken to report every {duration(interval)}."


def _doubt(doubt: Doubt) -> str:
    names = listed(doubt.parameters)
    if len(doubt.parameters) > 1:
        when = "whatever the plant does" if doubt.is_exact else "at this operating point"
        problem = f"cannot tell {names} apart {when}"
    else:
        problem = f"{'cannot' if doubt.is_exact else 'barely'} see the parameter {names}"
    risk = (
        f"; at risk: {', '.join(doubt.at_risk)}" if doubt.at_risk else "; no hidden state depends much on it"
    )
    return f"warning: the sensors {problem}{risk}"
