"""A simulated plant to try stirsense on. They share no code, so a slip in one shows against the other."""

from plant_sim.train import Train

__all__ = ["Train"]
