"""Static facts about a law, which decide at trace time what code it needs."""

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
    """Each trait costs code that a law without it is spared. A law inherits the traits of its parts."""

    DENSITY = enum.auto()
    COUNTS = enum.auto()  # atoms at whole numbers
    ATOMS = enum.auto()  # atoms anywhere
    SEARCHED = enum.auto()  # a draw needs a root finder, which costs about a hundred closed forms
    BLACK_BOX = enum.auto()  # it rests on a cdf whose accuracy is not known
    COARSE = enum.auto()  # that cdf may run out of digits anywhere, so every answer measures its error
    AVERAGED = (
        enum.auto()
    )  # each value of its cdf is an integral, over a factor or for an index, which can fail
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
        """For each batch element, whether a location or a rate has put one of its parts at infinity.

        The parameters may be traced, so no trait can tell. It is a plain False if no part has such a one.
        """
        return False

    def reaches_infinity(self) -> Array | bool:
        """Where the mass past the last float is taken for an atom at infinity."""
        return self.may_be_infinite or self.has_infinite_part()

    def unless_unforeseen(self, x: Array, answer: Array) -> Array:
        """NaN where x may be an atom at infinity, and no trait has brought in the code for one."""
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
        """Whether the density can vanish between two parts of the support, where the quantile jumps."""
        return any(part.may_have_gaps() for part in self.parts)

    def breakpoints(self) -> list[Array]:
        """The parameters that can move an atom, or a jump or kink in the density."""
        return [x for part in self.parts for x in part.breakpoints()]

    def atom_parameters(self) -> list[Array]:
        """Those of the `breakpoints` that can move an atom, or all of them if the law cannot tell."""
        return self.breakpoints()

    def is_valid(self) -> Array:
        """For each batch element, any condition that the ranges of the parameters do not express."""
        return jnp.array(True)

    def faults(self) -> list[str]:
        """Why a concrete law is not valid, in whole sentences, as far as its parts can tell."""
        return [x for part in self.parts for x in part.faults()]

    def noise_sources(self) -> list[str]:
        """The names of the parts whose tails are coarse."""
        return [x for part in self.parts for x in part.noise_sources()]

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype

    def constant(self, value: ArrayLike) -> Array:
        """The value as an array of the law's dtype."""
        return jnp.asarray(value, self.dtype)
