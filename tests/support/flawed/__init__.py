"""Plants that differ from their models in the ways that real ones do, and the scoring of estimates."""

from tests.support.flawed.plants import PLANTS, Plant
from tests.support.flawed.scoring import MEAN_COVERAGE, Score, missed, score
from tests.support.flawed.simulation import Run, simulate

__all__ = ["MEAN_COVERAGE", "PLANTS", "Plant", "Run", "Score", "missed", "score", "simulate"]
