"""Validates the inputs and the sensors: whether to believe each reading, and the state that each is in."""
