"""What a plant would show for one sensor without the estimator."""

import math

from stirsense.scoring.pls import Floats, PlsWithBias
from stirsense.scoring.scores import LabResult

BIAS_GAIN = 0.3


class Baselines:
    """`model` is the model alone at a result's sampling time, or NaN. `run` is any mark of its run.

    `tags` are the readings of that time, and None where there are none.
    """

    def __init__(self, lowest: float = -math.inf, highest: float = math.inf) -> None:
        self._lowest, self._highest = lowest, highest
        self._run: object = None
        self._results_in_run = 0
        self._last = self._bias = math.nan
        self._pls = PlsWithBias()

    def learn(
        self, run: object, result: LabResult, model: float, tags: Floats | None = None, is_newest: bool = True
    ) -> None:
        """One that a later sample's result has overtaken serves only the regression."""
        if tags is not None:
            self._pls.learn(tags, result.value, is_newest and not self._remembers(run))
        if not is_newest:
            return
        if not self._remembers(run):
            self._bias = math.nan
        if math.isnan(self._bias):
            self._bias = -result.error_of(model)
        elif math.isfinite(model):
            self._bias -= BIAS_GAIN * result.error_of(model + self._bias)
        self._results_in_run = self._results_in_run + 1 if run == self._run else 1
        self._run, self._last = run, result.value

    def foresee(self, run: object, model: float, tags: Floats | None = None) -> dict[str, float]:
        """Nothing while there is no result to go by, since then not all could be compared."""
        if not self._remembers(run):
            return {}
        regressed = math.nan if tags is None else self._pls.foresee(tags)
        guesses = {"model_alone": model, "model_with_bias": model + self._bias, "regression": regressed}
        return {"last_result": self._last} | {
            name: min(max(guess, self._lowest), self._highest)
            for name, guess in guesses.items()
            if math.isfinite(guess)
        }

    def _remembers(self, run: object) -> bool:
        """The end of one batch says nothing of the start of the next, but its only result does of theirs."""
        return self._results_in_run > 0 if run == self._run else self._results_in_run == 1
