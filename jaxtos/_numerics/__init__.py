"""Log space, special functions, roots, quadrature, selection and random bits."""
