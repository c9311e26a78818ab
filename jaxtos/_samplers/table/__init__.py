"""The quantile table: its cells, building it, and drawing from it."""
