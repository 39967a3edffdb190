"""What a unit's sensors can and cannot tell about its states and parameters."""
