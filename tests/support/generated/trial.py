"""One structure with its cases: runs them, and reports the wrong answers."""

import contextlib
import functools
from dataclasses import dataclass

import jax
import numpy as np

from generated.expected import expect
from generated.inputs import Unusable, draw_case, draw_part
from generated.program import Program
from generated.structure import RANDOM_QUERIES, beyond_the_manual, draw_structure, vary

CASES = 8  # compiling is nearly all of the cost, and the cases of a structure share it
_ATTEMPTS = 12  # at each case, before the constant parts are blamed and drawn again


@dataclass(frozen=True)
class Mismatch:
    case: int
    message: str


def _draw_cases(s):
    """`CASES` pairs of inputs and what is expected of them, which all have the same constant parts."""
    rng = np.random.default_rng([s.seed, 2])
    for is_extreme in (rng.random() < 0.3 and s.factor == "none", False, False, False):
        with contextlib.suppress(Unusable):
            constants = [draw_part(rng, part, is_extreme) if part.is_constant else None for part in s.parts]
            found = []
            for attempt in range(_ATTEMPTS * CASES):
                with contextlib.suppress(Unusable):
                    inputs = draw_case(rng, s, constants)
                    found.append((inputs, expect(s, inputs)))
                if len(found) == CASES:
                    return found
                if attempt > _ATTEMPTS * (len(found) + 1):
                    break
    raise Unusable(f"the oracle cannot resolve enough cases of {s!r}")


class Trial:
    """All of it follows from the seed. Raises `Unusable` for the rare structure that has no good cases."""

    def __init__(self, seed, is_promised=True):
        self.is_promised, structure = is_promised, draw_structure(seed)
        self.structure = structure if is_promised else beyond_the_manual(structure)
        with np.errstate(all="ignore"):  # the oracle computes both branches of each `where`
            self.cases, self.expected = zip(*_draw_cases(self.structure), strict=True)

    @functools.cached_property
    def programs(self):
        """The structure's own, and any that asks the same in another way."""
        structures = filter(None, [self.structure, vary(self.structure)])
        return [Program(s, self.cases[0]) for s in structures]

    def run(self):
        """A list of answers for each program."""
        return [program(self.cases) for program in self.programs]

    def right_cases(self):
        """The cases that get a right answer. If the call raises, each of them is tried alone."""

        def right_among(cases):
            with contextlib.suppress(Exception):
                answers = [program(cases) for program in self.programs]
                return set(range(CASES)) - {x.case for x in self.judge(answers)}

        if (found := right_among(self.cases)) is not None:
            return found
        return {i for i, case in enumerate(self.cases) if i in (right_among([case] * CASES) or ())}

    def judge(self, answers):
        """The mismatches among what `run` returned."""
        found = []
        for case, (expected, *ways) in enumerate(zip(self.expected, *answers, strict=True)):
            if messages := [*self._faults(expected, ways)]:
                inputs = {name: x.tolist() for name, x in self.cases[case].items()}
                found.append(Mismatch(case, "\n".join([*messages, f"inputs: {inputs}"])))
        return found

    def _faults(self, expected, ways):
        s = self.structure
        for way, answer in zip(("as drawn", f"with another {s.variation}"), ways, strict=False):
            if not expected.admits(answer):
                yield f"{way}:{expected.describe(answer)}"
            if s.setting != "grad" and (dtype := jax.tree.leaves(answer)[0].dtype) != s.dtype:
                yield f"{way}: the answer is {dtype}"
        if len(ways) == 2 and s.query not in RANDOM_QUERIES:
            first, second = map(expected.summarise, ways)
            if not (np.abs(first - second) <= (expected.most - expected.least) / 2).all():
                yield f"the two ways differ: {first.tolist()} and {second.tolist()}"
