"""From a system's gates to its reduced ordered decision diagram, in NumPy."""
