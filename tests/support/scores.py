"""The scores of `validate`, without its files."""

import math

from stirsense.offline.validation.replaying import Replay
from stirsense.scoring.scores import Score


def score_unit(unit, samples, *, runs=None, start=-math.inf, end=math.inf, use_every=1):
    """By sampled sensor. All samples are replayed; the results drawn in these runs and times are scored."""
    replay = Replay("unit", unit, use_every)
    scores = {name: Score() for name in replay.targets}
    for record in replay.records(samples):
        if start <= record.time <= end and (runs is None or record.run in runs):
            scores[record.sensor].add(record)
    return scores
