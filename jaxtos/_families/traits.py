"""Static facts about a law, which decide at trace time what code it needs.

Atoms, infinities and inexact cdfs each need code that is costly to compile. A law declares them as flags, and
inherits those of its parts, so that a program holds only the code that its components call for.
"""

import enum
import functools
import operator
from abc import abstractmethod
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Trait(enum.Flag):
    """A static fact about a law. Each costs code that a law without it is spared."""

    DENSITY = enum.auto()
    COUNTS = enum.auto()  # atoms at whole numbers
    ATOMS = enum.auto()  # atoms anywhere
    SEARCHED = enum.auto()  # a draw needs a root finder, which costs about a hundred closed forms
    BLACK_BOX = enum.auto()  # it rests on a cdf whose accuracy is not known
    COARSE = enum.auto()  # that cdf may run out of digits anywhere, so every answer measures its error
    AVERAGED = enum.auto()  # its cdf is an integral that can fail: over a factor, or for an index
    INFINITE = enum.auto()  # it may have an atom at inf or -inf, whether or not it has any others


class HasTraits(Protocol):
    """What every law has, whether its value is a number or a vector. The law is a pytree of parameters."""

    @property
    @abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""

    @property
    def parts(self) -> tuple["HasTraits", ...]:
        """The laws that this one is made of."""
        return ()

    @property
    def traits(self) -> Trait:
        """The law's flags, which are those of all its parts unless a subclass sets its own."""
        return functools.reduce(operator.or_, (part.traits for part in self.parts))

    @property
    def has_density(self) -> bool:
        return Trait.DENSITY in self.traits

    @property
    def has_atoms(self) -> bool:
        return bool(self.traits & (Trait.COUNTS | Trait.ATOMS))

    @property
    def may_be_infinite(self) -> bool:
        return Trait.INFINITE in self.traits

    def has_infinite_part(self) -> Array | bool:
        """Returns, for each batch element, whether a location or a rate has put a part at infinity.

        The parameters may be traced, so no trait can tell. The result is Python's False if no part has such a
        parameter.
        """
        return False

    def reaches_infinity(self) -> Array | bool:
        """Returns, for each batch element, whether mass past the last float counts as an atom at infinity.

        The result is a Python bool if that is known at trace time.
        """
        return self.may_be_infinite or self.has_infinite_part()

    def unless_unforeseen(self, x: Array, answer: Array) -> Array:
        """Returns `answer`, with NaN where x may be an atom at infinity that the program has no code for.

        That is where x is infinite and the law `has_infinite_part`, but lacks the trait `INFINITE`.
        """
        is_possible = not self.may_be_infinite and self.has_infinite_part()
        return answer if is_possible is False else jnp.where(jnp.isinf(x) & is_possible, jnp.nan, answer)

    @property
    def is_whole(self) -> bool:
        """Whether all of its mass is at whole numbers."""
        return not self.traits & (Trait.DENSITY | Trait.ATOMS)

    @property
    def is_searched(self) -> bool:
        return Trait.SEARCHED in self.traits

    @property
    def is_black_box(self) -> bool:
        return Trait.BLACK_BOX in self.traits

    @property
    def is_coarse(self) -> bool:
        return Trait.COARSE in self.traits

    @property
    def is_averaged(self) -> bool:
        return Trait.AVERAGED in self.traits

    @property
    def mass_error(self) -> float:
        """The relative error of a mass, beyond rounding, that a quadrature aims at."""
        return max((part.mass_error for part in self.parts), default=0.0)

    def may_have_gaps(self) -> bool:
        """Returns whether the density can vanish between two parts of the support, so the quantile jumps."""
        return any(part.may_have_gaps() for part in self.parts)

    def breakpoints(self) -> list[Array]:
        """Returns the parameters that can move an atom, or a jump or kink in the density."""
        return [x for part in self.parts for x in part.breakpoints()]

    def atom_parameters(self) -> list[Array]:
        """Returns those of the `breakpoints` that can move an atom, or all of them if the law cannot tell."""
        return self.breakpoints()

    def is_valid(self) -> Array:
        """Returns booleans that broadcast to the batch: whether the built law is sound.

        This covers the conditions that no `Requirement` on the parameters expresses, such as a truncation
        that must leave some mass.
        """
        return jnp.array(True)

    def faults(self) -> list[str]:
        """Returns messages that say why a concrete law is not valid, as far as its parts can tell."""
        return [x for part in self.parts for x in part.faults()]

    def noise_sources(self) -> list[str]:
        """Returns the class names of the parts whose tails are coarse, for an error message."""
        return [x for part in self.parts for x in part.noise_sources()]

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype

    def constant(self, value: ArrayLike) -> Array:
        """Returns the value as an array of the law's dtype."""
        return jnp.asarray(value, self.dtype)
