"""What a sensor's score means, in plain words."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from scipy.special import bdtrc

from stirsense.scoring.scores import Score
from stirsense.wording import listed

FEWEST = 10
BASELINE_WORDS = {
    "last_result": "holding the last result",
    "model_alone": "the model alone",
    "model_with_bias": "the model with a lab bias",
    "regression": "PLS with a lab bias",
}
_EVERY = {3: "three", 4: "four"}
SURE = 0.975
_TOLERATED_MISSES = 0.1  # of a 95% interval
_CHANCE = 0.05
_MOSTLY = 0.8
_NEAR_THE_LAB = 1.2

Tone = Literal["good", "unsure", "bad"]


class Verdict(NamedTuple):
    tone: Tone
    headline: str
    details: list[str]


def judge(score: Score, lab_sd: float, uom: str | None = None) -> Verdict:
    if (score.compared_count or score.count) < FEWEST:
        compared = f", of which the baselines could predict {score.compared_count}"
        needed = f"Results scored: {score.count}{compared * (score.count >= FEWEST)}. "
        needed += f"A verdict takes at least {FEWEST}."
        return Verdict("unsure", "Too few results to tell.", [needed])
    rms = score.compared_rms if score.compared_count else score.rms
    if rms is None or score.rms is None or score.bias is None:
        return Verdict("bad", "The estimate ran away.", ["Its error is too large to be computed."])

    def amount(value: float) -> str:
        return f"{value:.3g} {uom}" if uom else f"{value:.3g}"

    baselines = {name: each for name, each in score.baselines.items() if each is not None}
    tone, headline, named = _ranking(score, rms, baselines)
    against = listed([f"{amount(baselines[name])} for {BASELINE_WORDS[name]}" for name in named])
    details = [f"The RMS error is {amount(rms)}" + (f", against {against}." if named else ".")]
    if tone == "unsure" and named:
        details.append(f"Over {score.compared_count:,} results, that lead could be chance.")
    faults = []
    if _is_too_often(score.good_misses, score.good_count):
        tone, faults = "bad", ["too sure of itself"]
        details.append(
            f"Of {score.good_count:,} results drawn while it was marked good, {score.good_misses:,} lay "
            "outside its 95% interval. About 1 in 20 should."
        )
    if score.good_count < _MOSTLY * score.count:
        tone, faults = "unsure" if tone == "good" else tone, [*faults, "often not marked good"]
        details.append(f"It was marked good at {score.good_count:,} of {score.count:,} results.")
    if 2 * abs(score.bias) > score.rms > _NEAR_THE_LAB * lab_sd:
        details.append(
            f"It reads {amount(abs(score.bias))} {'high' if score.bias > 0 else 'low'} on average."
        )
    if 2 * score.largest_error**2 > score.count * score.rms**2:
        details.append("One result makes up over half of the squared error. Check that it is not a slip.")
    if rms < _NEAR_THE_LAB * min([lab_sd, *baselines.values()]):
        details.append(f"The sensor's own sd is {amount(lab_sd)}, so no estimate could score much better.")
    if faults:
        headline += f", {'but' if headline.startswith('Better') else 'and'} {listed(faults)}"
    return Verdict(tone, f"{headline}.", details)


def _ranking(score: Score, rms: float, baselines: dict[str, float]) -> tuple[Tone, str, list[str]]:
    """And the baselines that decide it. A loss counts as it stands, but a win must be clear of chance."""
    ranked = sorted(baselines, key=lambda name: baselines[name])

    def named(names: Sequence[str], joint: str) -> str:
        if len(names) == len(baselines) and len(names) in _EVERY:
            return f"{'all' if joint == 'and' else 'any of the'} {_EVERY[len(names)]} baselines"
        return listed([BASELINE_WORDS[name] for name in names], joint)

    unbeaten = [name for name in ranked if baselines[name] <= rms]
    if names := [name for name in unbeaten if score.chance_of_lead(name) < 1 - SURE]:
        return "bad", f"Worse than {named(names, 'and')}", names
    if unbeaten:
        return "bad", f"No better than {named(unbeaten, 'or')}", unbeaten
    if names := [name for name in ranked if score.chance_of_lead(name) < SURE]:
        return "unsure", f"Not clearly better than {named(names, 'or')}", names
    if ranked:
        return "good", f"Better than {named(ranked, 'and')}", ranked
    return "unsure", "There is no baseline to compare with", []


def _is_too_often(misses: int, count: int) -> bool:
    return misses > 0 and bdtrc(misses - 1, count, _TOLERATED_MISSES) < _CHANCE
