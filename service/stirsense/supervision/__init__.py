"""The explanations of the readings, their weights, the posterior and the quality."""
