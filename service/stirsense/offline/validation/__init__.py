"""Scores an estimator on results that it had not yet seen, beside what a plant would do without it."""
