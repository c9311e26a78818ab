"""Sums over the boxes of an event, and draws of a box: the `PathSum` axis."""
