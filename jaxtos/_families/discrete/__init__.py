"""Families that have atoms and nothing else."""
