"""Columns that are not read, but could change what the readings mean."""
