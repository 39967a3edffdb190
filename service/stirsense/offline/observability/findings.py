"""Puts the exact rank and the filter's spread together into findings about one unit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Floats
from stirsense.model.definition import ModelDefinition, define_model
from stirsense.model.expression import Node, Operation, evaluate, names_in
from stirsense.offline.observability.advice import Advice, advise
from stirsense.offline.observability.operating import (
    Process,
    Setting,
    Trajectory,
    choose_inputs,
    find_trajectory,
)
from stirsense.offline.observability.pipes import pipe_warnings
from stirsense.offline.observability.rank import Rank, rank_at
from stirsense.offline.observability.series import Singular
from stirsense.offline.observability.spread import Covariances, covariances_along
from stirsense.wording import significant

BARELY_SEEN = 0.8  # the share of its sd without sensors that a quantity keeps with them
_UNRESOLVED = 0.5  # the same, for the worst combination of a group of parameters
_SD_INFLATION = 2.0  # how many times smaller a parameter's sd would be if the others were known
_LINKED = 0.5  # the correlation of two errors that belong to one group
_AT_RISK = 0.2  # the share of a state's variance that comes from a group
_ANALYSER_INTERVAL = 60.0
_SWITCHES = ("less", "equal", "not", "and", "or", "where", "table")
_Moment = tuple[dict[str, float], float]  # a value for every name, and the run time


class Doubt(NamedTuple):
    """Estimated parameters that the sensors cannot tell apart, or one that they cannot find."""

    parameters: list[str]
    at_risk: list[str]
    is_exact: bool  # whatever the plant does, and however good the sensors are


@dataclass
class Findings:
    model: ModelDefinition
    inputs: dict[str, Setting]
    intervals: dict[str, float | None]
    """The seconds that are assumed between the results of each sampled sensor. None: it is left out."""
    trajectory: Trajectory | None
    is_noise_judged: bool = False
    is_idle: bool = False
    """Whether `active` is false at these inputs."""
    switches: bool = False
    """Whether conditions, tables or events make the model another one at times."""
    general: Rank | None = None
    configured: Rank | None = None
    sds: dict[str, tuple[float, float]] = field(default_factory=dict)
    """With the sensors and without, for the outputs and for what no sensor reads directly."""
    undefined_outputs: list[str] = field(default_factory=list)
    faint_states: list[str] = field(default_factory=list)
    faint_pairs: list[tuple[str, str]] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    advice: Advice | None = None
    coarse_pipes: list[str] = field(default_factory=list)


@np.errstate(all="ignore")
def examine(unit: UnitConfig, known_inputs: Mapping[str, Setting], wanted: Sequence[str] = ()) -> Findings:
    """By default the outputs are `wanted`, and the states that no sensor reads all the time."""
    process = Process(unit, define_model(unit))
    inputs = choose_inputs(unit, process, known_inputs)
    model = process.model
    findings = Findings(model, inputs, _result_intervals(unit), find_trajectory(process))
    findings.is_idle = model.active is not None and not evaluate(model.active, process.point(process.initial))
    findings.switches = bool(model.events) or _uses(model, _SWITCHES)
    findings.coarse_pipes = list(pipe_warnings(unit, process, findings.trajectory))
    _find_ranks(findings, process)
    if findings.trajectory is not None:
        spacing = [findings.intervals.get(name, unit.sample_period) or np.inf for name in unit.sensors]

        def weights(states: Floats, time: float) -> Floats:
            point = process.point(states)
            variances = [
                each.sd**2 + (each.relative_sd and (each.relative_sd * evaluate(tree, point, time)) ** 2)
                for each, tree in zip(unit.sensors.values(), model.sensors.values(), strict=True)
            ]
            return unit.sample_period / np.array(spacing) / variances

        if spreads := covariances_along(process, findings.trajectory, weights):
            findings.is_noise_judged, spread = True, spreads[-1]
            _judge_states(findings, spreads, [name for name, each in unit.sensors.items() if each.every])
            _judge_parameters(findings, spread)
            _judge_outputs(findings, spread, process, findings.trajectory)
            interval = max(_ANALYSER_INTERVAL, unit.sample_period)
            names = _wanted_names(findings, unit, wanted)
            findings.advice = advise(unit, process, findings.trajectory, weights, spreads, names, interval)
    return findings


def _wanted_names(findings: Findings, unit: UnitConfig, wanted: Sequence[str]) -> list[str]:
    model = findings.model
    states = [each.name for each in model.own_states]
    outputs = [each.name for each in model.outputs if each.name not in findings.undefined_outputs]
    if wanted:
        return [
            name for name in (*states, *(each.name for each in model.estimated), *outputs) if name in wanted
        ]
    read = [model.measured[name] for name, each in unit.sensors.items() if not each.sampled]
    return [name for name in states if name not in read] + outputs


def _result_intervals(unit: UnitConfig) -> dict[str, float | None]:
    sampled = {name: each for name, each in unit.sensors.items() if each.sampled}
    # A lab's results may be hours apart, so nothing is promised on their strength without `every`.
    labs = [name for name, each in sampled.items() if not (each.node or each.column or each.every)]
    if len(labs) == len(unit.sensors):
        labs = []
    return {
        name: None
        if name in labs
        else max(each.every or max(each.fixed_delay, _ANALYSER_INTERVAL), unit.sample_period)
        for name, each in sampled.items()
    }


def _find_ranks(findings: Findings, process: Process) -> None:
    model, random = _without_lags(findings.model), np.random.default_rng(0)
    states, parameters = [each.name for each in model.states], [each.name for each in model.estimated]
    moments = [(process.point(process.initial), 0.0)]
    if trajectory := findings.trajectory:
        stride = 3 if findings.switches else 13
        moments += zip(
            map(process.point, trajectory.points[::stride]), trajectory.times[::stride].tolist(), strict=True
        )
    typical = dict(zip(states, process.typical, strict=False)) | {
        each.name: each.sd for each in model.estimated
    }
    has_branches = _uses(model, ("min", "max", *_SWITCHES))

    def best(candidates: Iterable[_Moment], ceiling: int | None) -> Rank | None:
        ranks = []
        for point, time in candidates:
            with suppress(Singular):
                if ceiling is None:
                    ranks.append(rank_at(model, point, states + parameters, random=random, run_time=time))
                else:
                    ranks.append(rank_at(model, point, states, ceiling, run_time=time))
            if ranks and not (has_branches and ranks[-1].blind and ranks[-1].is_complete):
                break
        return max(ranks, key=lambda each: (each.of_first(len(states)).value, each.value), default=None)

    def perturbed(moment: _Moment) -> _Moment:
        point, time = moment
        sizes = {name: abs(point[name]) or typical.get(name, 1.0) for name in (*typical, *model.inputs)}
        moved = {name: point[name] + size * random.uniform(1e-4, 1e-3) for name, size in sizes.items()}
        return point | moved, time + process.period / 7

    if (whole := best(map(perturbed, moments), None)) is None:
        return
    findings.general = whole.of_first(len(states))
    # Rounding restores what the integrator's own rounding blurred, such as CA = CB.
    rounded = [(at | {name: significant(at[name], 4) for name in states}, time) for at, time in moments[1:]]
    findings.configured = best([moments[0], *rounded], findings.general.value) or findings.general
    if findings.configured.value > findings.general.value:
        findings.general = findings.configured
    # The rank is of one moment. Another phase, an event or the start may show what it does not.
    at_start = {name for start in model.starts.values() for name in names_in(start.value)}
    for names in [] if findings.switches else blind_groups(whole):
        if (involved := [name for name in names if name in parameters]) and at_start.isdisjoint(involved):
            findings.doubts.append(Doubt(involved, [name for name in names if name in states], is_exact=True))


def _without_lags(model: ModelDefinition) -> ModelDefinition:
    """A lagging reading and its slope give what the sensor follows, so a lag hides nothing from the rank."""
    states = model.process_states
    return replace(model, states=states, rates=model.rates[: len(states)], sensors=model.measured)


def _uses(model: ModelDefinition, operations: tuple[str, ...]) -> bool:
    def holds(node: Node) -> bool:
        return isinstance(node, Operation) and (node.name in operations or any(map(holds, node.operands)))

    return any(map(holds, (*model.rates, *model.sensors.values())))


def blind_groups(rank: Rank) -> list[list[str]]:
    """The names that the blind directions move, split into groups that have nothing to do with each other."""
    moved = np.array([[name in each for name in rank.names] for each in rank.blind], bool, ndmin=2)
    return [[rank.names[place] for place in group] for group in _groups(moved.T @ moved)]


def _groups(links: np.ndarray) -> Iterator[np.ndarray]:
    """The connected sets among those that are linked to themselves."""
    labels = connected_components(links, directed=False)[1] if links.size else np.zeros(0)
    for label in dict.fromkeys(labels[np.diag(links)]):
        yield np.flatnonzero(labels == label)


def _judge_states(findings: Findings, spreads: list[Covariances], seldom: list[str]) -> None:
    """What only the `seldom` sensors read is hidden between their results."""
    model, spread = findings.model, spreads[-1]
    # What is used up by the end of a batch is known then with or without sensors.
    with_sensors, without = np.sqrt(np.abs(np.diagonal(np.mean(spreads, axis=0), axis1=1, axis2=2)))
    read = [
        tree
        for name, tree in model.measured.items()
        if findings.intervals.get(name, True) and name not in seldom
    ]
    read += [each.name for each in model.states if each.is_added]
    after, before = (np.sqrt(np.abs(np.diag(each))) for each in spread)
    for place, each in enumerate(model.states + model.estimated):
        if each.name not in read:
            findings.sds[each.name] = (after[place], before[place])
    blind = [each.keys() for each in findings.configured.blind] if findings.configured else []
    seen = {}
    for place, state in enumerate(model.states):
        # A state without noise forgets its start, and the model alone then knows it.
        if before[place] <= 1e-3 * state.sd or state.name in read or {state.name} in blind:
            continue
        if after[place] > BARELY_SEEN * before[place] and with_sensors[place] > BARELY_SEEN * without[place]:
            findings.faint_states.append(state.name)
        else:
            seen[place] = state.name
    for i, j in combinations(seen, 2):
        trade_off = spread.filtered[i, j] / (after[i] * after[j]) < -0.9
        if trade_off and {seen[i], seen[j]} not in blind and _least_seen(spread, [i, j]) > BARELY_SEEN:
            findings.faint_pairs.append((seen[i], seen[j]))


def _judge_parameters(findings: Findings, spread: Covariances) -> None:
    model, first = findings.model, len(findings.model.states)
    names = [each.name for each in model.states + model.estimated]
    sd = np.sqrt(np.abs(np.diag(spread.filtered))) + 1e-150
    correlation = spread.filtered / np.outer(sd, sd)
    among = correlation[first:, first:]
    collinear = np.diag(np.linalg.inv(among + 1e-9 * np.eye(len(among)))) > _SD_INFLATION**2
    links = ((np.abs(among) > _LINKED) & np.outer(collinear, collinear)) | np.eye(len(among), dtype=bool)

    def at_risk(places: list[int], also: list[str]) -> list[str]:
        shared = correlation[:first, places]
        within = correlation[np.ix_(places, places)] + 1e-9 * np.eye(len(places))
        shares = (shared * np.linalg.solve(within, shared.T).T).sum(axis=1)
        risky = [name for name, share in zip(names, shares, strict=False) if share > _AT_RISK or name in also]
        return [name for name in risky if name in findings.sds]

    exact = findings.doubts
    findings.doubts = [
        each._replace(at_risk=at_risk([names.index(name) for name in each.parameters], each.at_risk))
        for each in exact
    ]
    for group in _groups(links):
        places = [first + place for place in group]
        parameters = [names[place] for place in places]
        is_known = any({*parameters} <= {*each.parameters} for each in exact)
        if not is_known and _least_seen(spread, places) > (_UNRESOLVED if len(group) > 1 else BARELY_SEEN):
            findings.doubts.append(Doubt(parameters, at_risk(places, []), is_exact=False))


def _judge_outputs(findings: Findings, spread: Covariances, process: Process, trajectory: Trajectory) -> None:
    end, time = trajectory.points[-1], trajectory.times[-1]
    for output in findings.model.outputs:
        slopes = process.gradient(output.tree, end, time)
        if not np.isfinite([*slopes, evaluate(output.tree, process.point(end), time)]).all():
            findings.undefined_outputs.append(output.name)
            continue
        after, before = (float(np.sqrt(abs(slopes @ each @ slopes))) for each in spread)
        findings.sds[output.name] = after, before
        prior_sd = np.abs(slopes) @ [each.sd for each in process.model.states + process.model.estimated]
        if after > BARELY_SEEN * before and before > 1e-3 * prior_sd:
            findings.faint_states.append(output.name)


def _least_seen(spread: Covariances, places: list[int]) -> float:
    """Of the combination that the sensors narrow least, the share of its sd that stays."""
    after, before = (each[np.ix_(places, places)] for each in spread)
    sd = np.sqrt(np.diag(before))
    sizes, axes = np.linalg.eigh(before / np.outer(sd, sd))
    whitening = axes / np.sqrt(np.maximum(sizes, 1e-9)) / sd[:, None]
    return float(np.sqrt(abs(np.linalg.eigvalsh(whitening.T @ after @ whitening)[-1])))
