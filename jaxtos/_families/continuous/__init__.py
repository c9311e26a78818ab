"""Families that have a density."""
