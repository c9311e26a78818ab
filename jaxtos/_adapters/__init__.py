"""Reads other libraries' distributions into blueprints."""
