"""The compiled observers and the numerics that they share."""
