"""`stirsense init`: from an export to a configuration with no equations."""
