"""The code that is tuned for a CPU gives the answers of the plain form, which is also what a GPU runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from cases import DISCRETE, FAMILIES
from conformance import KEY
from forms import assert_alike, both_forms
from jaxtos import Rank, plain_reference
from jaxtos._jax.formula import formula
from jaxtos._jax.fusion import materialize_if_large
from jaxtos._jax.loops import anywhere
from jaxtos._numerics.elementary import log, log1p
from jaxtos._numerics.random import Stream
from walking import law_of, logs_of

# The least sizes of `anywhere`, `log`, `formula`, `materialize_if_large`, `anywhere` and `formula` again
# that are lowered in another way than the size before.
THRESHOLDS = (33, 512, 1024, 3072, 4097, 8192)
UNDER_ALL, OVER_ALL = 20, 9000
METHODS = ("pivot", "regions", "inversion", "rejection")


def test_the_plain_form_has_no_barrier_and_no_log_of_ours(x64):
    parts = [tfd.Normal(0.0, 1.0), tfd.Exponential(1.0), tfd.Gamma(2.0, 1.0)]
    draw = jax.jit(lambda low: jaxtos.sample(KEY, parts, Rank(1, [0, Rank(-1, [1, 2])]), low, shape=OVER_ALL))
    logs = jax.jit(lambda x: (log(x), log1p(x)))
    for is_plain in (False, True):
        with plain_reference(is_plain):
            assert ("optimization_barrier" in draw.lower(0.5).as_text()) != is_plain
            text = logs.lower(np.ones(OVER_ALL)).as_text()
            assert ("stablehlo.log " in text, "stablehlo.log_plus_one" in text) == (is_plain, is_plain)


def test_the_switch_is_refused_under_a_transformation():
    with pytest.raises(ValueError, match="outermost call"):
        jax.jit(lambda: plain_reference())()


@pytest.mark.slow("float32")
def test_each_primitive_on_both_sides_of_its_thresholds(dtype):
    def bent(a, x):
        return log(x) * a, log1p(x * a), x > a

    def at(x):
        def total(a, is_compact):
            first, second, _ = formula(bent, is_compact=is_compact)(a, x)
            return materialize_if_large(first * second)

        slopes = [jax.jvp(lambda a, flag=flag: total(a, flag), [x[0]], [x[1]]) for flag in (False, True)]
        return slopes, log(x), anywhere(x == x[-1]), anywhere(x < 0)

    points = [np.geomspace(0.3, 1e3, size - under, dtype=dtype) for size in THRESHOLDS for under in (1, 0)]
    assert_alike(*both_forms(lambda points: [*map(at, points)], points), 50 * np.finfo(dtype).eps)


def test_float64_levels_are_the_same_whether_their_words_are_stored_or_not(x64):
    def tails(key):
        return [
            Stream.of(key).signed_tails(0, jnp.arange(n, dtype=np.uint32), (), np.float64)
            for n in (2**16 - 1, 2**16)
        ]

    (fused, stored), (_, plain) = both_forms(tails, KEY)
    np.testing.assert_array_equal(stored, plain)
    np.testing.assert_array_equal(stored[:-1], fused)


@pytest.mark.slow(*(name for name in FAMILIES if name not in ("Normal", "Weibull")))
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family(name, x64):
    """Many draws, and at them the tails and the density, with their derivatives by all the parameters.

    `test_gradients_of_tails.py` compares the two forms on a few points.
    """
    family = getattr(tfd, name)

    def results(parameters):
        def logs(parameters):
            below, inside, above, log_density = logs_of(law_of(family(**parameters)), y, y)
            return [jnp.logaddexp(below, inside), inside] if name in DISCRETE else [below, above, log_density]

        y = jaxtos.sample(KEY, [family(**parameters)], 1, shape=OVER_ALL, method="pivot")
        return y, jax.jvp(
            logs, [parameters], [{key: x * (key != "total_count") for key, x in parameters.items()}]
        )

    parameters = {key: np.float64(column[-1]) for key, column in FAMILIES[name].items()}
    # Rounding moves a draw of a count by a whole step, once in about 1e10.
    assert_alike(*both_forms(results, parameters), 1e-7, most_unlike=1e-3 * (name in DISCRETE))


def three(shift):
    return [tfd.Normal(shift, 1.0), tfd.Normal(1 + shift, 2.0), tfd.Logistic(0.5 + shift, 1.0)]


def draws(method, k=2, parts=three):
    return lambda shift, size: jaxtos.sample(KEY, parts(shift), k, 0.0, 2.0, shape=size, method=method)


def joint_density(shift, size):
    y = jnp.linspace(-1, 1, size)[:, None] + jnp.array([0, 1.0])
    return jaxtos.JointOrderStatistics(three(shift), (1, 3)).log_prob(y)


CALLS = {
    **{method: draws(method) for method in METHODS},
    "system": draws("pivot", Rank(1, [0, Rank(-1, [1, 2])])),
    "ranks": lambda shift, size: jaxtos.log_mass(three(shift), np.arange(size) % 3 + 1, 0.0, 2.0),
    "factor": lambda shift, size: jaxtos.log_mass(
        jaxtos.gaussian_copula(three(shift), 0.5), 2, jnp.linspace(0, 1, size // 20)
    ),
    "joint": joint_density,
    "expectation": lambda shift, size: jaxtos.expectation(jnp.sin, KEY, three(shift), 2, 0.0, num_draws=size),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "precision"),
    [*((x, UNDER_ALL, np.float64) for x in METHODS), *((x, OVER_ALL, np.float32) for x in CALLS)],
)
def test_each_method_with_its_gradient(name, size, precision):
    def results(shift):
        values, pull_back = jax.vjp(lambda x: CALLS[name](x, size), shift)
        return values, pull_back(jnp.ones_like(values) / values.size)

    with jax.enable_x64(precision == np.float64):
        # In float32, rounding sends a draw to the next region about once in a million.
        assert_alike(*both_forms(results, precision(0.25)), np.finfo(precision).eps ** 0.5, 1e-3)
