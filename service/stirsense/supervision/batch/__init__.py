"""Runs, the events that a model declares, and those of either that may have been missed."""
