"""The quantile table: its pieces, building it, and drawing from it."""
