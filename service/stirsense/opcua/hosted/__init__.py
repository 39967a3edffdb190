"""The OPC UA server that stirsense hosts."""
