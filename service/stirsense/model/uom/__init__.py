"""Units of measure: reads them, checks the equations against them, and converts tags."""
