"""What the distributions of jaxtos share: TFP's interface, answered from a solved problem.

A law whose values are known keeps its `Problem`, so that its window is weighed once and its faults can raise.
A traced one solves it again inside each query, where a fault gives NaN.
"""

import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtos._adapters.tfp.interval import Interval
from jaxtos._adapters.tfp.private import tfd, tfp, tfp_random
from jaxtos._api.sample import draw_values
from jaxtos._inputs.arguments import Arguments
from jaxtos._jax.arrays import broadcast_batch
from jaxtos._jax.concrete import is_concrete, is_eager
from jaxtos._jax.internals import eval_context
from jaxtos._jax.settings import check_static_shape, check_x64, usual_settings
from jaxtos._law import queries
from jaxtos._law.gradient import is_reparameterised
from jaxtos._law.precision import check_ratios, in_float64, is_deep
from jaxtos._law.problem import Problem
from jaxtos._law.request import Request
from jaxtos._law.sensitivity import differentiable, nan_where_nan
from jaxtos._law.solving import (
    check_request_size,
    is_known,
    out_of_digits,
    prepare,
    sparing,
    structure_of,
    unresolved,
)
from jaxtos._numerics.floats import log_near_underflow
from jaxtos._rules.rule import Rule
from jaxtos._rules.window_law import WindowLaw

Summary = Callable[[Request, Any], Array]  # of a request, and its `Problem` if that is at hand


def _slicer(batch: tuple[int, ...], slices: Any) -> Any:
    """Returns a function of an array and its event ndim, which broadcasts it to `batch` and slices that."""
    slices = slices if isinstance(slices, tuple) else (slices,)

    def slice_array(x: Any, event_ndim: int) -> Any:
        x = jnp.asarray(x) if any(isinstance(y, jax.Array) for y in slices) else x
        return broadcast_batch(x, batch, event_ndim)[(*slices, *(slice(None),) * event_ndim)]

    return slice_array


def _is_unresolved(query: Callable[..., Any], arguments: Any, answer: Any) -> bool:
    """Whether a concrete answer has a NaN, though no argument is NaN or out of range."""
    is_well_posed = not any(np.isnan(x).any() for x in arguments)
    if query is queries.quantile:
        is_well_posed = bool(((arguments[0] >= 0) & (arguments[0] <= 1)).all())
    return is_well_posed and any(np.isnan(x).any() for x in jax.tree.leaves(answer))


class _Measure(tfp.experimental.tangent_spaces.FullSpace):
    """The measure of a density, for TFP: length, except at atoms, where a Jacobian does not count."""

    def __init__(self, is_atom: Array | bool) -> None:
        self.is_atom = is_atom

    def transform_dimension_preserving(self, x: Any, f: Any, **options: Any) -> tuple[Array, Any]:
        correction, _ = super().transform_dimension_preserving(x, f, **options)
        return jnp.where(self.is_atom, 0, correction), self

    transform_coordinatewise = transform_dimension_preserving


class Law(tfd.Distribution):
    """A TFP distribution that answers from a `Problem`.

    A subclass is a pytree, gives `_arguments` and `_map_batch`, and is set up by `_start`.
    """

    _solved: Problem | None = None  # kept once it is known
    no_properties: Any = staticmethod(lambda dtype, num_classes=None: {})

    def _start(self, parameters: dict[str, Any], dtype: Any) -> None:
        """Runs TFP's constructor, with the arguments of the subclass's own as its `parameters`."""
        tfd.Distribution.__init__(
            self,
            dtype=np.dtype(dtype).type,
            reparameterization_type=None,
            validate_args=parameters.get("validate_args", False),
            allow_nan_stats=True,
            parameters=parameters,
            name=parameters.get("name", type(self).__name__),
        )

    def _problem(self) -> Problem:
        """Returns the solved problem, which is kept for later calls if it is concrete."""
        check_x64(self.dtype == np.float64, "This law")
        if self._solved is not None:
            check_x64(self._solved.low.dtype == np.float64, "This law")
            return self._solved
        problem = prepare(self._arguments().request())
        if all(map(is_concrete, jax.tree.leaves(problem))):
            self._solved = problem
        return problem

    @usual_settings()
    def _ask(
        self,
        query: Callable[..., Any],
        *arguments: Any,
        then: Callable[[Any], Array] = lambda x: x,
        in_logs: bool = True,
    ) -> Array:
        """Returns `then(query(problem, *arguments))` in the law's dtype, for a query of `_law/queries.py`.

        Unless `in_logs`, it returns the exponential of that.
        """

        def answer(problem: Problem, *arguments: Any) -> Array:
            if problem.base.is_coarse and not in_logs:
                problem = problem.replace(log_floor=log_near_underflow(problem.low))
            found = then(query(problem, *arguments))
            return (found if in_logs else jnp.exp(found)).astype(self.dtype)

        check_static_shape(sum(map(np.shape, arguments), ()))
        if self._solved is None and not is_known(request := self._arguments().request()):
            found = differentiable(lambda x, *rest: answer(prepare(x), *rest), request, *arguments)
        elif is_eager(problem := self._problem(), arguments):
            return self._ask_now(query, answer, problem, arguments)
        else:
            found = answer(problem, *arguments)
        is_pointwise = arguments and query in queries.POINTWISE and not is_concrete(arguments[0])
        return nan_where_nan(found, arguments[0]) if is_pointwise else found

    def _ask_now(self, query: Any, answer: Callable[..., Array], problem: Problem, arguments: Any) -> Array:
        """Returns `answer(problem, *arguments)` for an eager call, or raises where that would be NaN.

        It raises only if the question is sound. For a very rare window it works in float64 if it can.
        """

        def checked(_: Request | None, problem: Problem) -> Array:
            if query in queries.FROM_LOG_MASS:
                check_ratios(problem)
            return answer(problem, *arguments)

        if is_deep(problem) and (found := in_float64(checked, self._arguments().request())) is not None:
            return found
        found, base = checked(None, problem), problem.base
        if (base.is_coarse or base.is_averaged) and _is_unresolved(query, arguments, found):
            raise self._failure()
        return found

    def _failure(self, *, is_over_y: bool = False) -> ValueError:
        """Returns the error for an answer that was lost, to a coarse cdf or to an integral that failed."""
        request = self._arguments().request()
        if self._structure().is_coarse:
            return out_of_digits(request, "where this answer needs it")
        return ValueError(unresolved(request, is_over_y=is_over_y))

    @usual_settings()
    def _integrate(self, answer: Summary, is_lost: Callable[[np.ndarray], Any], event_ndim: int) -> Array:
        """Returns `answer(request, problem)`, an integral over Y with `event_ndim` axes after the batch.

        If the values are known and `is_lost(result)` marks any, it tries float64, and then raises a
        ValueError.
        """
        check_x64(self.dtype == np.float64, "This law")

        def in_own_dtype(request: Request, solved: Problem | None = None) -> Array:
            return answer(request, solved).astype(self.dtype)

        if not is_known(request := self._arguments().request()):
            check_request_size(request)
            return differentiable(in_own_dtype, request, event_ndim=event_ndim)
        problem = self._problem()
        with eval_context(), sparing(request, has_integral=True):
            found = in_float64(in_own_dtype, request) if is_deep(problem) else None
            found = in_own_dtype(request, problem) if found is None else found
            if np.any(is_lost(np.asarray(found))) and not is_deep(problem):
                found = found if (wider := in_float64(in_own_dtype, request)) is None else wider
        if np.any(is_lost(np.asarray(found))):
            check_ratios(problem)
            raise self._failure(is_over_y=True)
        return found

    def _moment(self, answer: Summary, column: int) -> Array:
        """Returns the mean (column 0), variance (1) or standard deviation (2) from a summary of moments.

        `answer` is `summaries.mean_and_spread`, or a function with the same columns.
        """

        def is_lost(found: np.ndarray) -> np.ndarray:
            if column and np.isnan(found[..., column]).any():
                check_ratios(self._problem())
            return found[..., 4 if column else 3] == 1

        return self._integrate(answer, is_lost, 1 + len(self._event_shape()))[..., column]

    def __reduce__(self) -> tuple[Any, ...]:
        children, options = self.tree_flatten()
        return type(self).tree_unflatten, (options, children)

    def copy(self, **changes: Any) -> Self:
        """The same law, with any of its constructor's arguments changed."""
        return type(self)(**self.parameters | changes)

    def __getitem__(self, slices: Any) -> Self:
        return self._map_batch(_slicer(self._batch_shape(), slices))

    def _broadcast_parameters_with_batch_shape(self, batch_shape: Any) -> Self:
        return self._map_batch(_slicer(np.broadcast_shapes(self._batch_shape(), tuple(batch_shape)), ...))

    def _structure(self) -> WindowLaw:
        """Returns the law of Y with shapes in place of arrays, for its static facts."""
        return structure_of(self._arguments().request())

    def _batch_shape(self) -> tuple[int, ...]:
        return self._arguments().batch_shape

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> tuple[int, ...]:
        return ()

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _prob(self, y: Array, **options: Any) -> Array:
        return self._log_prob(y, in_logs=False, **options)

    def _sample_n(self, n: int, seed: Array) -> Array:
        return draw_values(tfp_random.sanitize_seed(seed), self._arguments(), (int(n),), "auto")


class ScalarDistribution(Law):
    """A `Law` of one number, which also has tails and quantiles."""

    @property
    def reparameterization_type(self) -> Any:
        """Full if every component is continuous, with no gap in its support."""
        return tfd.FULLY_REPARAMETERIZED if is_reparameterised(self._structure()) else tfd.NOT_REPARAMETERIZED

    def experimental_local_measure(self, value: Any, backward_compat: bool = False, **options: Any) -> Any:
        """`log_prob`, and what a bijector must do to it: an atom keeps its mass."""
        log_prob, law = self.log_prob(value, **options), self._structure()
        is_mixed = law.has_atoms and law.has_density
        return log_prob, _Measure(queries.is_atom(self._problem(), value) if is_mixed else law.has_atoms)

    def _log_prob(self, y: Array, **options: Any) -> Array:
        return self._ask(queries.log_prob, y, **options)

    def _log_cdf(self, y: Array) -> Array:
        return self._ask(queries.log_tails, y, then=operator.itemgetter(0))

    def _cdf(self, y: Array) -> Array:
        return self._ask(queries.log_tails, y, then=operator.itemgetter(0), in_logs=False)

    def _log_survival_function(self, y: Array) -> Array:
        return self._ask(queries.log_tails, y, then=operator.itemgetter(1))

    def _survival_function(self, y: Array) -> Array:
        return self._ask(queries.log_tails, y, then=operator.itemgetter(1), in_logs=False)

    def _quantile(self, u: Array) -> Array:
        return self._ask(queries.quantile, u)

    def _default_event_space_bijector(self) -> Any:
        return None if self._structure().has_atoms else Interval(*queries.support(self._problem()))


class LawOfArguments(Law):
    """A law that is made from the arguments of `sample`, which are its pytree."""

    _state: Arguments
    _aligned: Arguments  # the same, as the leaves of a pytree

    @staticmethod
    def _rule_parameters(rule: Rule | None) -> dict[str, Any]:
        """Returns the constructor's arguments that give this rule again, by name."""
        raise NotImplementedError

    def _adopt(self, state: Arguments, parameters: dict[str, Any], *, needs_mass: bool = True) -> None:
        """Sets the law up from its checked arguments, and solves it now if their values are known.

        A window of probability zero then raises, unless `needs_mass` is false.
        """
        self._state, request = state, state.request()
        if is_known(request):
            problem = prepare(request, needs_mass=needs_mass)
            self._solved = problem if needs_mass or (np.asarray(problem.log_weight) > -np.inf).all() else None
        self._aligned = state.aligned(len(request.batch_shape))
        arrays = {name: x.copy() for name, x in parameters.items() if isinstance(x, np.ndarray)}
        self._start(parameters | arrays, state.dtype)

    def copy(self, **changes: Any) -> Self:
        """The same law, with any of its constructor's arguments changed."""
        held = {"components": self._state.components}  # the user's own may have changed since
        return super().copy(**held | changes)

    def tree_flatten(self) -> tuple[tuple[Arguments], tuple[bool, str]]:
        return (self._aligned,), (self.validate_args, self.parameters["name"])

    @classmethod
    def tree_unflatten(cls, options: tuple[bool, str], children: tuple[Arguments]) -> Self:
        law = object.__new__(cls)
        law._state = law._aligned = state = children[0]
        fields = {name: getattr(state, name, None) for name in ("components", "low", "high", "dtype")}
        fields |= cls._rule_parameters(getattr(state, "rule", None))
        law._start({**fields, "validate_args": options[0], "name": options[1]}, fields["dtype"] or np.float32)
        return law

    def _arguments(self) -> Arguments:
        return self._state

    def _map_batch(self, function: Any) -> Self:
        return self.tree_unflatten(self.tree_flatten()[1], (self._state.map_batch(function),))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self._state.describe()})"
            if isinstance(self._state, Arguments)
            else object.__repr__(self)
        )

    __str__ = __repr__
