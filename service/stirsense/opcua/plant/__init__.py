"""The link to the plant's OPC UA server: sampling and write-back."""
