"""`stirsense fit`: parameters and noise levels by maximum likelihood."""
