"""The figures published in Bárzaga-Martell et al., "Observer Switching Strategy for Enhanced State
Estimation in CSTR Networks". They are shown beside ours, and nothing is tuned to them.
"""

SELECTIONS = "the UKF for 86.62% of the time and the QKF for 8.39%"

_COLUMNS = ("ekf", "pf", "ukf", "qkf", "elo", "paper")
_Row = tuple[float | None, ...]
_TABLES: dict[str, dict[tuple[str, str], _Row]] = {
    "mse": {
        ("case1", "CA1"): (3.1e-6, 7.3e-5, 4.2e-6, 1.1e-6, 2.2e-6, 7.5e-6),
        ("case1", "CB1"): (2.2e-6, 1.2e-4, 4.2e-6, 5.2e-6, 6.8e-6, 7.4e-6),
        ("case2", "CA1"): (7.7e-4, 2.7e-4, 6.3e-4, 3.6e-4, 7.5e-4, 6.0e-4),
        ("case2", "CB1"): (4.4e-4, 1.8e-3, 3.1e-4, 3.4e-4, 4.6e-4, 3.7e-4),
        ("case2", "CC1"): (1.9e-5, 1.2e-3, 1.3e-5, 7.7e-6, 1.8e-5, 5.1e-5),
        ("case3", "CA1"): (2.9e-4, 8.9e-4, 4.3e-4, None, 3.0e-4, 4.3e-4),
        ("case3", "CB1"): (4.3e-4, 6.9e-4, 3.6e-4, None, 4.0e-4, 3.6e-4),
        ("case3", "CC1"): (3.0e-5, 2.2e-3, 3.0e-5, None, 3.2e-5, 6.7e-5),
        ("case3", "CA2"): (1.2e-3, 7.9e-4, 6.9e-4, None, 1.2e-3, 7.0e-4),
        ("case3", "CB2"): (1.7e-3, 7.0e-4, 4.9e-4, None, 1.6e-3, 5.1e-4),
        ("case3", "CC2"): (1.1e-4, 1.3e-3, 6.9e-4, None, 1.2e-4, 6.8e-4),
        ("linear", "CA1"): (3.4e-5, 5.5e-5, 2.4e-5, 4.7e-5, 1.9e-5, 2.6e-5),
        ("linear", "CB1"): (2.3e-5, 3.8e-5, 2.9e-5, 3.4e-4, 3.5e-5, 4.3e-5),
    },
    "l2": {
        ("case1", "CC1"): (3.0e-3, 6.6e-4, 3.3e-4, 1.8e-4, 1.1e-4, 3.9e-7),
        ("case2", "CA2"): (1.8e-3, 9.2e-4, 1.0e-3, 6.9e-4, 1.9e-3, 8.5e-5),
        ("case2", "CB2"): (2.0e-3, 8.6e-4, 9.2e-4, 1.0e-3, 7.6e-4, 1.0e-5),
        ("case2", "CC2"): (1.5e-3, 1.8e-3, 1.2e-3, 1.3e-3, 1.5e-3, 1.0e-4),
        ("case3", "CA3"): (2.8e-3, 1.4e-3, 1.3e-3, None, 1.2e-3, 7.2e-5),
        ("case3", "CB3"): (2.5e-3, 1.2e-3, 1.7e-3, None, 1.4e-3, 6.8e-5),
        ("case3", "CC3"): (2.1e-3, 1.0e-3, 1.4e-3, None, 1.6e-3, 8.5e-5),
        ("linear", "CC1"): (1.4e-3, 3.0e-5, 1.7e-4, 4.8e-5, 1.9e-5, 2.4e-7),
    },
    "linf": {
        ("case1", "CC1"): (6.3e-3, 9.7e-4, 5.0e-4, 1.8e-4, 2.5e-4, 9.3e-7),
        ("case2", "CA2"): (4.6e-3, 2.1e-3, 2.1e-3, 1.5e-3, 3.2e-3, 1.8e-4),
        ("case2", "CB2"): (4.8e-3, 1.8e-3, 2.0e-3, 2.5e-3, 2.0e-3, 2.4e-4),
        ("case2", "CC2"): (3.9e-3, 2.7e-3, 2.1e-3, 2.9e-3, 2.6e-3, 2.3e-4),
        ("case3", "CA3"): (6.6e-3, 2.5e-3, 3.5e-3, None, 2.7e-3, 2.1e-4),
        ("case3", "CB3"): (5.2e-3, 3.5e-3, 2.8e-3, None, 3.0e-3, 1.3e-4),
        ("case3", "CC3"): (6.6e-3, 1.4e-3, 2.1e-3, None, 3.0e-3, 2.1e-4),
        ("linear", "CC1"): (1.4e-3, 3.0e-5, 1.8e-4, 4.7e-5, 1.9e-5, 2.4e-7),
    },
    "seconds": {
        ("case1", ""): (1.055, 5.018, 1.218, 2.838, 1.118, 7.062),
        ("case2", ""): (1.644, 5.699, 1.422, 365.903, 1.185, 371.542),
        ("case3", ""): (1.182, 6.074, 1.572, None, 1.156, 8.673),
    },
}


def published(metric: str, case: str, contender: str, state: str = "") -> float | None:
    row = _TABLES.get(metric, {}).get((case, state))
    return row[_COLUMNS.index(contender)] if row and contender in _COLUMNS else None
