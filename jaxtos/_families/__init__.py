"""The formulas of scalar laws, which know no other library.

`family.py` says what every law can do. `continuous/` and `discrete/` hold the laws that have formulas of
their own, `derived/` those made from another law, and `foreign/` those that call another library's cdf.
`catalog.py` and `composed.py` list the laws by name, and `blueprint.py` carries them into a compiled program.
"""
