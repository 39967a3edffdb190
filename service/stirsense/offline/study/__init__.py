"""The paper's cases and its Monte Carlo study, run on the product's own estimator."""
