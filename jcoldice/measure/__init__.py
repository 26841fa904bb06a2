"""Numbers and fields from sheets."""
