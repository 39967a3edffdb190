"""Linear algebra, the integrator and the Kalman steps that observers are built from."""
