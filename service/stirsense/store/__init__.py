"""The SQLite file that keeps checkpoints, lab results and history."""
