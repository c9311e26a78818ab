"""One file for each public name: its signature, its docstring and a short call down."""
