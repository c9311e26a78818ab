"""Components stacked by family, so that compiling follows the number of families."""
