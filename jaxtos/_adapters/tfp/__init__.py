"""The adapter for TensorFlow Probability's JAX substrate."""
