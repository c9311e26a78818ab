"""Fixed rules of quadrature (`rules`), and two ways to adapt panels to an integrand (`peaks`, `refining`)."""
