"""The bank of observers, its supervisors and the Estimator around them."""
