"""Several ranks at once. `reduction` finds the cheapest form of their event, and `law` is built on it."""
