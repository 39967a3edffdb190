"""Writes the balances of species, reactions, vessels and streams as equations."""
