"""Families that are made from one other family."""
