"""Whatever ordinary troubles come together, a good number is right, and the unit recovers."""

import numpy as np

from tests.support.flawed import PLANTS
from tests.support.troubles import troubled


def test_few_good_values_are_far_off_and_units_are_good_again():
    _, good, wrong, recovered = zip(
        *(troubled(name, seed) for name in PLANTS for seed in range(3)), strict=True
    )
    assert sum(wrong) < 0.005 * sum(good)
    assert np.min(recovered) > 0.9
