"""The filters as the textbooks give them, in plain NumPy and SciPy."""

import numpy as np


def jacobian(function, x):
    """By central differences."""
    steps = 1e-6 * np.maximum(np.abs(x), 1e-2)
    return np.column_stack([np.subtract(function(x + d), function(x - d)) for d in np.diag(steps)]) / (
        2 * steps
    )
