"""Walks an automaton's tables in NumPy, so that they can be checked with nothing compiled."""

import itertools

import numpy as np


def patterns(layers, count):
    """Every way to give each layer one of `count` labels, as the rows of an array."""
    return np.array([*itertools.product(range(count), repeat=layers)])


def count_paths(automaton, layers, symbols_by_label):
    """For each row of `patterns`, the accepted paths on which each layer reads a symbol of its label."""
    edges, size = automaton.edges, automaton.size
    layer_of_state = np.repeat(automaton.layers, automaton.targets.shape[2])
    counts = (np.arange(size + 2) == size).astype(np.int16)[:, None]  # from each state to acceptance
    for layer in reversed(range(layers)):
        states = np.flatnonzero(layer_of_state == layer)
        longer = np.repeat(counts[:, None], len(symbols_by_label), 1)  # other states pass over this layer
        for label, symbols in enumerate(symbols_by_label):
            longer[states, label] = counts[edges[states][:, symbols]].sum(1)
        counts = longer.reshape(size + 2, -1)
    return counts[0]
