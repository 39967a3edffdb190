"""Learns from a sampled sensor's results, in plain NumPy. It works once for each result, and never changes
what it has handed out, so snapshots share it. `supervision/stacking/blend.py` applies it at each sample."""
