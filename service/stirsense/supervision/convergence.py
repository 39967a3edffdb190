"""Whether the estimate is still on its way from a first guess."""

from stirsense.native.compiler import inlined
from stirsense.native.saved import saved
from stirsense.native.struct import Ints, Struct
from stirsense.numerics.belief import Belief
from stirsense.supervision import priors


class Convergence(Struct):
    assumed: Ints  # for each state: whether its start is only a default
    settled_samples: int = saved()  # since the states were last a guess
    resuming_for: int = saved()  # samples, after an outage
    misplaced_for: int = saved()  # samples
    is_converging: int  # at this sample


@inlined
def converge_again(convergence: Convergence, reopened: float) -> None:
    """`reopened` is the share of their starting variance that the states were given back."""
    convergence.resuming_for = priors.CONVERGING
    convergence.settled_samples = 0 if reopened > priors.WORN_OFF else convergence.settled_samples


@inlined
def follow_convergence(convergence: Convergence, lead: Belief) -> None:
    """For a few samples. If the plant is found far from an assumed start, until that guess has worn off."""
    system, is_wide = lead.system, False
    convergence.settled_samples += 1
    is_early = convergence.settled_samples <= priors.CONVERGING
    for i in range(system.states):
        if convergence.assumed[i]:
            is_wide |= lead.covariance[i, i] > priors.WORN_OFF * system.initial_variance[i]
            if is_early and (2.0 * (lead.mean[i] - system.initial[i])) ** 2 > system.initial_variance[i]:
                convergence.misplaced_for = priors.LONGEST_CONVERGENCE
    convergence.misplaced_for = max(convergence.misplaced_for - 1, 0) if is_wide else 0
    convergence.is_converging = is_early or convergence.resuming_for > 0 or convergence.misplaced_for > 0
    convergence.resuming_for = max(convergence.resuming_for - 1, 0)
