"""The diagram of a small or a long, thin system, built one step at a time.

A `Store` pays for NumPy's calls at every level that it visits, however few nodes are there. Here a step costs
a few lookups, so a system whose diagram stays narrow is built in time that follows its length.
"""

import numpy as np

from jaxtos._rules.diagrams.store import FALSE, TRUE, Nodes, OverBudgetError, live_nodes

_Operation = tuple[bool, int, int]  # whether it is an OR, and its two nodes in rising order


class ThinStore:
    """The shared nodes of diagrams over `levels` variables. Node 2 + i is the variable of level i.

    It raises `OverBudgetError` past `most_steps`.
    """

    def __init__(self, levels: int, most_steps: int) -> None:
        self._nodes = [
            (levels, FALSE, FALSE),
            (levels, TRUE, TRUE),
            *((i, FALSE, TRUE) for i in range(levels)),
        ]
        self._numbers = {node: number for number, node in enumerate(self._nodes)}
        self._results: dict[_Operation, int] = {}
        self._most_steps = most_steps

    def _known(self, operation: _Operation) -> int | None:
        """Returns the operation's node if it is trivial or has been worked out, and otherwise None."""
        is_or, f, g = operation
        if f <= TRUE or f == g:
            return f if f == is_or else g  # TRUE, which is 1, decides an OR, and FALSE an AND
        return self._results.get(operation)

    def _make(self, level: int, works: int, failed: int) -> int:
        if works == failed:
            return works
        number = self._numbers.setdefault(node := (level, works, failed), len(self._nodes))
        if number == len(self._nodes):
            self._nodes.append(node)
        return number

    def apply(self, is_or: bool, f: int, g: int) -> int:
        """Returns the node of `f or g` if `is_or`, and otherwise of `f and g` (Bryant, 1986).

        It keeps a stack of its own, since recursion could go too deep.
        """
        stack = [whole := (is_or, min(f, g), max(f, g))]
        while (result := self._known(whole)) is None:
            if len(self._results) > self._most_steps:
                raise OverBudgetError
            operands = stack[-1][1:]
            level = min(self._nodes[x][0] for x in operands)
            branches = [self._nodes[x][1:] if self._nodes[x][0] == level else (x, x) for x in operands]
            halves = [(is_or, min(pair), max(pair)) for pair in zip(*branches, strict=True)]
            works, failed = map(self._known, halves)
            if works is None or failed is None:
                stack.append(halves[works is not None])
            else:
                self._results[stack.pop()] = self._make(level, works, failed)
        return result

    def extract(self, root: int) -> Nodes:
        """Returns the diagram under the node `root`, with its nodes numbered afresh."""
        return live_nodes(np.array(self._nodes, np.int32).T, root)
