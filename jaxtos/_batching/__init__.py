"""Components stacked by family, so that compile time grows with the families and not the components."""
