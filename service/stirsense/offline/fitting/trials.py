"""Tries fitted values in the live estimator, and says whether the lab's results bear them out."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from stirsense.config import UnitConfig
from stirsense.offline.fitting.samples import Samples
from stirsense.offline.validation.replaying import Replay
from stirsense.offline.validation.verdict import FEWEST, SURE
from stirsense.scoring.entries import score
from stirsense.scoring.scores import Z_95, PairedTest, Record

_WORSE = 1.1  # times the RMS error
_FEWER = 0.1  # of the results: inside the band, or marked good

Pairs = list[tuple[Record, Record]]
"""Of one result each: before the fit, and after."""
Trial = dict[tuple[str, float], Record]
"""By sensor and sampling time."""


def try_unit(name: str, unit: UnitConfig, samples: Samples, compares: bool = False) -> Trial:
    """As `validate` would. Only with `compares` are likely slips marked."""
    late = [each for chunk in samples.recorded for each in chunk.lateness.values()]
    longest = float(np.nan_to_num(np.concatenate(late)).max()) if late else None
    replay = Replay(name, unit, longest_lateness=longest, compares=compares)
    records = replay.records(samples.recorded if samples.recorded else [(samples.times, samples.columns)])
    return {(each.sensor, each.time): each for each in records}


def paired(before: Trial, after: Trial, start: float = -math.inf, end: float = math.inf) -> Pairs:
    """Without likely slips. A result for which there is no longer an estimate counts as missed by far."""
    return [
        (old, after.get(key, old._replace(estimate=math.inf, is_good=False)))
        for key, old in before.items()
        if start <= old.time < end and not old.is_slip
    ]


def by_sensor(pairs: Pairs) -> dict[str, Pairs]:
    groups = defaultdict(list)
    for pair in pairs:
        groups[pair[0].sensor].append(pair)
    return dict(groups)


def harms(parts: Mapping[str, Pairs]) -> Iterator[str]:
    """In words. `parts` are by their titles."""
    for title, part in parts.items():
        for sensor, pairs in by_sensor(part).items():
            before, after = map(score, zip(*pairs, strict=True))
            most = _FEWER * before.count
            if after.rms is None or after.rms > _WORSE * (before.rms or math.inf):
                what = "its error rose"
            elif min(before.covered_count, 0.95 * before.count) - after.covered_count > most:
                what = "more results lay outside its band"
            elif before.good_count - after.good_count > most:
                what = "it was less often good"
            else:
                continue
            yield f"the fit made {sensor} worse {title}: {what}"


def is_gain(parts: Sequence[Pairs]) -> bool:
    """Whether some sensor's error fell in each part, and by more than chance over them all."""
    groups = [by_sensor(each) for each in parts]
    for sensor in set.intersection(*map(set, groups)):
        test, has_fallen = PairedTest(), True
        for pairs in (each[sensor] for each in groups):
            has_fallen &= sum(new.error**2 - old.error**2 for old, new in pairs) < 0
            for old, new in pairs:
                test.add(old.error, new.error, Z_95 * old.sd)
        if has_fallen and test.count >= FEWEST and test.chance_of_lead > SURE:
            return True
    return False
