"""HTTP routes, metrics and the trend page."""
