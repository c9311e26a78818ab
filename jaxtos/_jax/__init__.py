"""Ways around JAX and XLA: primitives, loops, barriers and derivatives. No mathematics."""
