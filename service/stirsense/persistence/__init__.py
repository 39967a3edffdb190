"""A bank's state by name: snapshots, what edits and resets do to them, and those of earlier releases."""
