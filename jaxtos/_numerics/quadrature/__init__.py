"""Fixed rules of quadrature, and the two ways of adapting panels to an integrand."""
