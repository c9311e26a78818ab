"""Checks and normalises the arguments, once."""
