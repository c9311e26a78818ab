"""Quadratures for one panel (`fixed`), the search that adapts panels (`adaptive`), and tails of a density."""
