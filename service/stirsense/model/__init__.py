"""From the configuration's equations to compiled code."""
