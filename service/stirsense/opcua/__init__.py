"""OPC UA in and out."""
