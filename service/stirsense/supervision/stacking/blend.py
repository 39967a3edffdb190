"""Applies what `lab/` has learnt: blends the equations' estimate of each sampled sensor with the record's.

The blend is published, and results are judged against it. It is never fed back into the filters.
"""

import math

from stirsense.lab import priors
from stirsense.lab.record import FILTERS
from stirsense.model.system import System
from stirsense.native.compiler import inlined, kernel
from stirsense.native.saved import saved
from stirsense.native.struct import Floats, Ints, Struct, floats, ints, zeros
from stirsense.supervision.stacking.tags import Tags

_MEMORIES = priors.BIAS_MEMORIES
_BIASES = len(_MEMORIES)
_FARTHEST, _RECENT = priors.FARTHEST, priors.RECENT
_FRESH, _OLDEST = priors.FRESH, priors.OLDEST
_NOVELTY, _TRIED = priors.NOVELTY, priors.TRIED

NOTHING, RESULTS, RUN_REVIEW = range(3)
"""What the step waits for `lab/` to do. A run is reviewed if its results did not bear the equations out."""


class Target(Struct):
    """One sampled sensor. Times are seconds."""

    sensor: int
    row: int  # its first among the features
    follows: Floats  # (size): 1 for each state that moves with it
    least_noise: float
    relative_sd: float
    quantity: int  # the first sensor that measures the same
    is_read: int  # by a continuous sensor too
    is_second: int  # to a target of that quantity which reports more often, and whose blend is its equations

    # Set from its `Learner`, as in `Limits`, `Blend`, `Band` and `Agreement`.
    count: int
    gap: float
    centre: float
    spread: float
    least: float
    most: float
    unrest: float
    width: float
    reach: float
    low: float
    high: float
    trust: float
    tried_from: float
    tried_to: float
    weight: float
    from_tags: float
    intercept: float
    slope: float
    hold: float
    biases: Floats
    feature_count: int
    filters: Ints  # (feature)
    tags: Ints
    centres: Floats
    scales: Floats
    coefficients: Floats
    factors: Floats
    agrees: int
    usual_variance: float
    is_unproven: int

    # What `foretell` last made of it.
    equations: float  # once they have given way
    own_variance: float  # theirs, before that
    given_way: float
    share: float  # of the equations themselves in the value
    others: float  # the value of all else
    value: float
    terms: Floats  # of the band
    variance: float
    own_part: float  # of that, which is owed to the equations
    is_far: int  # from all that the lab has seen

    # This sample's result, for its `Learner`. `foretold` is what the equations made of it.
    result: float
    is_taken: int
    foretold_mean: float
    foretold_variance: float
    others_before: float
    jump: float
    mean_after: float


class Lab(Struct):
    """Arrays are by sensor, and stay zero for those that are not sampled. They start anew in each run."""

    system: System
    tags: Tags
    seconds_per_time_unit: float
    targets: tuple[Target, ...]  # only where hypotheses run
    count: int
    places: Ints  # among the targets, or -1
    order: Ints  # the targets that report most often come first, so that the lab has the last word
    counts: Floats = saved("sensor")  # of results
    gaps: Floats = saved("sensor")  # the usual time between them
    ages: Floats = saved("sensor")  # since the last
    last: Floats = saved("sensor")  # with the doses since. Before the first, the value at the start
    dosed: Floats = saved("sensor")
    due: int
    lacks_equations: int


def new_target(
    sensor: int, place: int, follows: list[bool], sd: float, relative_sd: float, quantity: int, is_read: bool
) -> Target:
    return Target(
        sensor=sensor,
        row=place * FILTERS,
        follows=floats(follows),
        least_noise=sd * sd,
        relative_sd=relative_sd,
        quantity=quantity,
        is_read=is_read,
        biases=zeros(_BIASES),
        **{name: ints([0] * priors.FEATURES) for name in ("filters", "tags")},
        **{name: zeros(priors.FEATURES) for name in ("centres", "scales", "coefficients")},
        **{name: zeros(3) for name in ("factors", "terms")},
    )


def new_lab(system: System, tags: Tags, targets: list[Target], seconds_per_time_unit: float) -> Lab:
    sensors = [each.sensor for each in targets]
    return Lab(
        system=system,
        tags=tags,
        seconds_per_time_unit=seconds_per_time_unit,
        targets=tuple(targets),
        count=len(targets),
        places=ints([sensors.index(each) if each in sensors else -1 for each in range(system.sensors)]),
        order=ints(range(len(targets))),
    ).with_zeros(system.sensors)


@inlined
def noise_at(target: Target, value: float) -> float:
    return target.least_noise + (target.relative_sd * value) ** 2


@kernel
def foretell(lab: Lab, target: Target, mean: float, variance: float) -> None:
    """From the equations' mean and variance."""
    sensor, is_held = target.sensor, lab.counts[target.sensor] > 0.0
    age = lab.ages[sensor] * lab.seconds_per_time_unit / target.gap
    own = give_way(target, mean, variance, lab.last[sensor] if is_held else target.centre)
    if lab.lacks_equations and target.count:  # the last result takes their place
        target.given_way, target.is_far = 1.0, 0
        target.equations = lab.last[sensor] if is_held else target.centre
        stale = age * age / (age * age + _MEMORIES[-1] ** 2) if is_held else 1.0
        own = target.usual_variance = noise_at(target, target.equations) + stale * target.spread
    held, target.own_variance = lab.last[sensor] if is_held else target.equations, variance

    others, novelty = _regress(lab.tags, target)
    others += target.intercept + target.slope * target.equations + target.hold * held
    others += (1.0 - target.hold - target.slope) * lab.dosed[sensor]
    for i in range(_BIASES if is_held and target.weight else 0):
        others += target.biases[i] * math.exp(-age / _MEMORIES[i])
    bounded = min(max(others, target.low), target.high)
    weight = target.weight * _relevance(target)
    value = target.value = target.equations + weight * (bounded - target.equations)
    target.share = (1.0 - weight) * (1.0 - target.given_way)
    target.others = (
        (value - target.share * mean) / (1.0 - target.share) if 0.0 < target.share < 1.0 else value
    )

    terms, factors = target.terms, target.factors
    # Behind another target, the plant's moves are in `own` already.
    terms[0], terms[2] = own, 0.0 if target.is_second else (value - held) ** 2 + is_held * target.unrest
    terms[1] = noise_at(target, value) * (_FRESH + (1.0 - _FRESH) * (age if is_held else 1.0))
    # However old the last result, the plant is still within what the lab has seen of it.
    most = max(0.0 if target.is_second else target.spread, _OLDEST * factors[1] * noise_at(target, value))
    ageing = min(factors[1] * terms[1], most)
    terms[1] = ageing / factors[1] if factors[1] else min(terms[1], _OLDEST * noise_at(target, value))
    # The factor applies to the equations' variance up to its usual size at results. The rest counts fully.
    target.own_part = factors[0] * own + max(1.0 - factors[0], 0.0) * max(own - target.usual_variance, 0.0)
    target.variance = target.own_part + ageing + factors[2] * terms[2]
    target.variance += min(
        weight * novelty, target.spread + target.from_tags * target.width**2 if weight else 0.0
    )
    extent = 2.0 * math.sqrt(target.variance)
    target.is_far |= (bounded != others and weight > 0.5) or (is_held and target.is_unproven > 0)
    target.is_far |= not (target.low < value - extent and value + extent < target.high)
    # Trusted equations may take the value far from the lab's results, but not the band alone.
    target.is_far |= 0.5 * extent > max(abs(value - target.centre), target.width)


@inlined
def _relevance(target: Target) -> float:
    """Of the record, which says little where trusted equations have gone beyond all that they foretold."""
    beyond = max(target.tried_from - target.equations, target.equations - target.tried_to, 0.0)
    scale = max(_TRIED * (target.tried_to - target.tried_from), math.sqrt(target.least_noise))
    return 1.0 / (1.0 + target.trust * (beyond / scale) ** 2)


@inlined
def give_way(target: Target, mean: float, variance: float, held: float) -> float:
    """To the record, by as much as the equations have lost track. Returns their variance after that."""
    distance = abs(mean - target.centre)
    is_adrift = distance > target.width and variance > distance * distance
    target.is_far = target.count > 0 and (is_adrift or not target.low < mean < target.high)
    tolerated = target.reach * target.reach * target.spread
    if target.is_far or not variance < math.inf:
        target.given_way, target.equations = 1.0, held
        return target.spread
    given = target.given_way = 1.0 - 1.0 / (1.0 + (variance / tolerated) ** 2)
    target.equations = mean + given * (held - mean)
    # Equations that are less sure than they ever were at a result have seen an upset, or an outage.
    kept = tolerated * max(variance / max(target.usual_variance, tolerated), 1.0)
    return variance + given * (kept - variance) if given else variance


@inlined
def standardised(tags: Tags, target: Target, feature: int) -> float:
    value = tags.features[target.row + target.filters[feature], target.tags[feature]]
    return (value - target.centres[feature]) / target.scales[feature]


@inlined
def _regress(tags: Tags, target: Target) -> tuple[float, float]:
    """The tags' part of the value, and the variance that is added for those that are novel or unread."""
    value = novelty = 0.0
    for i in range(target.feature_count):
        feature = standardised(tags, target, i)
        unknown = min(tags.unread_for[target.tags[i]] / target.gap, 1.0)
        if math.isnan(feature):
            feature, unknown = 0.0, 1.0
        cut = min(max(feature, -_FARTHEST), _FARTHEST)
        value += target.coefficients[i] * cut
        excess = (feature - cut) ** 2
        novelty += abs(target.coefficients[i]) * math.sqrt(excess + unknown)
        novelty += math.sqrt(target.spread * excess / (excess + _NOVELTY**2)) / target.feature_count
    return value, novelty * novelty


@inlined
def take_result(lab: Lab, sensor: int, result: float, mean: float, variance: float) -> None:
    """After `foretell`, with the same mean and variance."""
    target = lab.targets[lab.places[sensor]]
    target.result, target.foretold_mean, target.foretold_variance = result, mean, variance
    target.is_taken, lab.due = 1, RESULTS
    target.others_before = target.others
    if lab.counts[sensor]:
        lab.gaps[sensor] += max(1.0 / _RECENT, 1.0 / lab.counts[sensor]) * (
            lab.ages[sensor] - lab.gaps[sensor]
        )


@inlined
def age_results(lab: Lab, span: float) -> None:
    for sensor in range(lab.system.sensors):
        lab.ages[sensor] += span


@inlined
def add_dose(lab: Lab, sensor: int, move: float) -> None:
    """The last result moves with the states."""
    if lab.counts[sensor] and math.isfinite(move):
        lab.dosed[sensor] += move
        lab.last[sensor] += move


@inlined
def is_checked_often(lab: Lab, sensor: int, cycle: float) -> bool:
    """Whether its results come at least once a cycle, and the equations foretell them within their noise."""
    is_frequent = lab.places[sensor] >= 0 and lab.counts[sensor] >= _RECENT and lab.gaps[sensor] <= cycle
    return is_frequent and lab.targets[lab.places[sensor]].reach == math.inf


@inlined
def resume(lab: Lab) -> int:
    """Returns what was due, and has been done."""
    due, lab.due = lab.due, NOTHING
    return due


@inlined
def review_run(lab: Lab) -> bool:
    """Whether this run's results bore the equations out. If not, either may have been wrong."""
    found = True
    for i in range(lab.count):
        found &= lab.targets[i].agrees > 0 or not lab.counts[lab.targets[i].sensor]
    lab.due = lab.due if found else RUN_REVIEW
    return found
