"""Where a file keeps its times, names and values."""
