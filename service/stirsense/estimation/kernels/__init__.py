"""The compiled step: readings in, one row of an estimate out."""
