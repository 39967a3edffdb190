"""Recorded data in, results out, and the store."""
