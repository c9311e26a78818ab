"""Reads other libraries' distributions into blueprints, so that no other layer need know a library.

Each library's module maps the classes that it knows onto exact families, with the functions of `building.py`.
Any other class that JAX can trace goes by its own cdf, whose code `rebuilding.py` or `recorded.py` captures.
"""
