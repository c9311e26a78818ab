"""Rules for one panel (`rules`), the search that adapts panels (`adaptive`), and tails of a density."""
