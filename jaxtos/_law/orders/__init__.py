"""The probability of a finishing order: a chain of integrals on one mesh, its derivative, and its draws."""
