"""Applies what `lab/` has learnt to the posterior."""
