"""The mass, density, cdf, moments and derivatives of Y."""
