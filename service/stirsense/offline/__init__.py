"""Work on recorded or simulated data."""
