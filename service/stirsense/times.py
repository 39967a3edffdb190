"""The range of times that any edge takes, in Unix seconds."""

LAST_TIME = 32503680000.0  # the year 3000; Unix milliseconds lie far beyond
