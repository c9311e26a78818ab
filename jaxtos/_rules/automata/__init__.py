"""Builds the automata of systems and of joint ranks, in NumPy."""
