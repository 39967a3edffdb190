"""Says which explanations held over a replay, and which balances needed correcting."""

import numpy as np

from stirsense.estimation.estimate import EXPLANATIONS, Layout, Result
from stirsense.scoring.scores import Z_95
from stirsense.supervision.verdicts import CAUSE, Cause, Explanation
from stirsense.wording import share

_WORTH_NAMING = 0.05  # of the rows: a right balance is outside its 95% interval less often than this
_MOST_BALANCES = 3


class Diagnosis:
    """What the explanations and the corrections say of the whole run."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._rows = 0
        self._uoms: dict[str, str | None] = {}  # empty until a correction has been estimated
        self._weights = np.zeros(len(EXPLANATIONS))
        # Of the clear corrections, by sign and state, so that opposite ones do not cancel.
        self._counts, self._sums = np.zeros((2, 2, len(layout.states)))
        self._chi_squares = np.zeros(len(layout.states))  # the sums of (correction / sd)²

    def add(self, result: Result) -> None:
        spans = self._layout.spans
        running = result._rows[result._rows[:, CAUSE] != Cause.NOT_RUNNING]
        weights, values, sds = (
            running[:, spans[each]] for each in ("explanations", "corrections", "correction_sds")
        )
        if sds.any():
            self._uoms = {name: each.uom for name, each in result[-1].corrections.items()}
        clear = np.array([values, -values]) > Z_95 * sds
        self._chi_squares += np.nansum((values / np.where(sds > 0, sds, np.inf)) ** 2, axis=0)
        self._rows += len(weights)
        self._weights += weights.sum(axis=0)
        self._counts += clear.sum(axis=1)
        self._sums += np.where(clear, values, 0.0).sum(axis=1)

    def summary(self) -> dict[str, str]:
        """Empty where the equations were not put to the test, as without `adaptive`."""
        if not self._uoms:
            return {}
        weights = [
            f"{name.replace('_', ' ')} {weight:.0%}"
            for weight, name in sorted(
                zip(self._weights / self._rows, EXPLANATIONS, strict=True), reverse=True
            )
            if weight >= _WORTH_NAMING
        ]
        names = list(self._uoms)
        clear = sorted(
            np.argwhere(self._counts > _WORTH_NAMING * self._rows), key=lambda at: -self._counts[*at]
        )
        corrections = [
            f"the rate of {names[state]} needed {self._sums[sign, state] / self._counts[sign, state]:+.2g} "
            f"{self._uoms[names[state]]} in {share(int(self._counts[sign, state]), self._rows)} of the rows"
            for sign, state in clear[:_MOST_BALANCES]
        ]
        unclear = "no balance is clearly off"
        if len(names) > 1 and self._weights[Explanation.EQUATIONS_HOLD] < 0.5 * self._rows:
            unclear += f"; that of {names[self._chi_squares.argmax()]} needed most"
        return {"explanation": ", ".join(weights), "correction": "; ".join(corrections) or unclear}
