"""A simulated reactor plant. It shares no code with stirsense."""
