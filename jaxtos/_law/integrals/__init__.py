"""Integrals over Y: their panels, and those that say which component supplies it."""
