"""A seeded generator of whole problems, for the places where features, libraries and transformations meet.

A *structure* is what gets compiled, and a *case* is one set of values for it. One number gives both:

    families.py    each family in SciPy's special functions, and in the four libraries
    classes.py     classes as a user would write them
    structure.py   draws a structure, and another way to ask the same thing
    inputs.py      draws the cases of a structure
    marginal.py    the oracle for one part
    reference.py   the oracle for Y, by brute force over the states of the parts
    expected.py    the interval in which each answer must lie
    building.py    the distributions and arguments that a user would write
    program.py     the call to jaxtos, under a transformation
    trial.py       runs the cases and reports the wrong answers
    suspects.py    three particular calls, for the soak
    releases.py    asks an earlier commit, for the soak

Only `building.py`, `program.py` and `suspects.py` use jaxtos.
"""

from generated.inputs import Unusable
from generated.orders import Order
from generated.structure import AXES, draw_structure
from generated.suspects import Suspect
from generated.trial import Trial

__all__ = ["AXES", "Order", "Suspect", "Trial", "Unusable", "draw_structure"]
