"""Moments and index probabilities, by quadrature over Y."""
