"""Historian exports in, and result files out."""
