"""Numbers and quality codes as files spell them."""
