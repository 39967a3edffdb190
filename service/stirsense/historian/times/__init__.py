"""Dates, times and zones as files spell them."""
