"""An answer depends on its arguments alone, and a law keeps the values that it was built from."""

import dataclasses
import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from jaxtos import Dependent, OrderStatistic, log_mass

WEAR = np.array([0.1, 0.02])


class Located(dist.Distribution):
    """A logistic law, whose location comes from a function of any object."""

    support = dist.constraints.real

    def __init__(self, source, read):
        self.source, self.read = source, read
        super().__init__()

    def cdf(self, value):
        return jax.nn.sigmoid(value - self.read(self.source))


def closure_over(counts):
    return lambda _: counts[0]


def test_a_change_in_place_reaches_new_calls_and_no_old_law():
    counts = np.array([1, 2])
    part = Located(counts, jnp.sum)
    before = OrderStatistic([part], 1)
    counts[0] = 3
    assert OrderStatistic([part], 1).cdf(3.0) == pytest.approx(stats.logistic.cdf(-2))
    assert before.cdf(3.0) == before.copy(name="other").cdf(3.0) == pytest.approx(0.5)


def test_a_dict_keeps_its_order():
    part = Located({"second": 3.0, "first": 1.0}, lambda source: next(iter(source.values())))
    assert OrderStatistic([part], 1).cdf(3.0) == pytest.approx(0.5)


def test_a_dependent_keeps_what_its_function_closes_over():
    rates = np.float32([1, 2])
    parts = Dependent(tfd.Bernoulli(probs=0.25), lambda z: tfd.Exponential(rates * (1 + z)))
    rates *= 2
    assert np.exp(log_mass(parts, 1, 1.0)) == pytest.approx(0.75 * np.exp(-3) + 0.25 * np.exp(-6), 1e-5)


def test_a_law_of_a_users_class_can_be_pickled():
    law = OrderStatistic([Located(np.array([1, 2]), sum)], 1)
    assert pickle.loads(pickle.dumps(law)).cdf(3.0) == pytest.approx(0.5)


def test_a_law_keeps_its_bounds_and_parameters():
    low, rate = np.array([1.0]), np.array([2.0])
    law = OrderStatistic([dist.Exponential(rate)], 1, low)
    low += 5
    rate *= 3
    for same in (law, law.copy(), jax.tree.map(lambda x: x, law)):
        assert same.log_survival_function(2.0) == pytest.approx(-2)


@pytest.mark.slow
def test_x64_can_be_switched_between_calls():
    parts = [tfd.Logistic(0.0, 1.0), tfd.Laplace(1.0, 1.0), Located(np.array([1, 2]), jnp.sum)]
    laws = stats.logistic(), stats.laplace(1), stats.logistic(3)
    expected = np.log(-np.diff(np.prod([x.sf([0.3, 2]) for x in laws], 0))[0])
    for is_on in (True, False):
        with jax.enable_x64(is_on):
            assert log_mass(parts, 1, 0.3, 2.0) == pytest.approx(expected, 1e-5)


def test_what_was_built_with_x64_is_refused_without_it():
    with jax.enable_x64(True):
        law = OrderStatistic([dist.Exponential(1.0)], 1)
        parts = Dependent(tfd.Normal(0.0, 1.0), lambda z: tfd.Normal(z, 1.0))
        table = jax.eval_shape(lambda: jaxtos.tabulate([dist.Exponential(1.0)], 1))
    for ask in (law.mean, lambda: log_mass(parts, 1), lambda: table.quantile(0.5)):
        with pytest.raises(ValueError, match="x64 on, and it is now off"):
            ask()


@pytest.mark.slow
def test_a_class_that_reads_a_numpy_constant_in_a_very_rare_window():
    class Wearing(tfd.Distribution):
        def __init__(self):
            super().__init__(np.float32, tfd.NOT_REPARAMETERIZED, False, True)

        def _log_survival_function(self, x):
            return -(WEAR * jnp.maximum(x, 0)[..., None] ** jnp.array([1, 2])).sum(-1)

        def _cdf(self, x):
            return -jnp.expm1(self._log_survival_function(x))

        def _log_prob(self, x):
            return jnp.where(x < 0, -jnp.inf, jnp.log(0.1 + 0.04 * x) + self._log_survival_function(x))

    expected = np.log(0.1 + 0.04 * 81) - 0.1 - 0.02 * (81**2 - 80**2)
    assert OrderStatistic([Wearing()], 1, 80.0).log_prob(81.0) == pytest.approx(expected, abs=1e-4)


def test_two_dataclasses_with_like_fields_are_not_mistaken_for_each_other():
    def holder(sign):
        return jax.tree_util.register_dataclass(
            dataclasses.make_dataclass("Holder", ["x"], namespace={"sign": sign})
        )(1.0)

    def read(source):
        return source.sign * source.x

    found = [log_mass([Located(holder(sign), read)], 1, 0.0) for sign in (1, -1)]
    np.testing.assert_allclose(found, stats.logistic.logcdf([1, -1]), 1e-5)


def below_one(part):
    return np.exp(log_mass([part], 1, high=1.0))


def test_what_a_class_holds_keeps_its_identity():
    link, token = jax.scipy.stats.norm.cdf, dataclasses.make_dataclass("Token", [], frozen=True)()
    assert below_one(Located(link, lambda x: float(x == link))) == pytest.approx(0.5)
    assert below_one(Located(token, lambda x: float(x is token))) == pytest.approx(0.5)


def test_equal_code_with_new_floats_compiles_nothing():
    def of(loc):
        return below_one(Located(types.SimpleNamespace(loc=loc), lambda x: jax.nn.relu(x.loc)))

    def with_factor():
        return log_mass(
            Dependent(tfd.Bernoulli(probs=0.5), lambda z: [tfd.Exponential(1 + jax.nn.relu(z))]), 1, 1.0
        )

    def note(name, *_, **__):
        events.append(name)

    events, first = [], (of(0.0), float(with_factor()))
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        assert (of(3.0), float(with_factor())) == pytest.approx((stats.logistic.cdf(-2), first[1]))
        assert not any("backend_compile" in x for x in events)
        jax.jit(lambda x: x + 1)(1)
        assert any("backend_compile" in x for x in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_a_cached_property_keeps_no_traced_value():
    class Helper:
        @functools.cached_property
        def loc(self):
            return jnp.exp(0.0)

    part = Located(Helper(), lambda helper: helper.loc)
    assert below_one(part) == below_one(part) == part.cdf(1.0) == pytest.approx(0.5)


def test_a_law_whose_class_now_runs_other_code_is_not_pickled():
    law = OrderStatistic([part := Located(np.array([1, 2]), sum)], 1)
    part.read = jnp.prod
    with pytest.raises(pickle.PicklingError, match="build the law again"):
        pickle.dumps(law)


@pytest.mark.slow
def test_a_class_that_mixes_its_batch_is_cut_into_chunks_and_slices():
    locs = np.arange(2.0**16) % 2
    law = OrderStatistic([Located(jnp.asarray(locs), lambda x: x - x.mean())], 1, None, 1.0)
    np.testing.assert_allclose(law[1:4:2].cdf(0.5), 0.5 / stats.logistic.cdf(0.5), 1e-5)
    np.testing.assert_allclose(
        below_one(law.parameters["components"][0]), stats.logistic.cdf(1.5 - locs), 1e-5
    )


@pytest.mark.slow
def test_a_large_batch_whose_code_cannot_be_followed_is_evaluated_whole():
    class Looping(Located):
        def cdf(self, value):
            return jax.lax.fori_loop(0, 1, lambda _, y: jax.nn.sigmoid(y), value - self.source)

    law = OrderStatistic([Looping(locs := np.linspace(-1, 1, 100, dtype="f"), None)], 1)
    np.testing.assert_allclose(law.cdf(1.0), stats.logistic.cdf(1 - locs), 1e-5)
    with pytest.raises(TypeError, match="Looping cannot be sliced"):
        law[1:]


@pytest.mark.slow
def test_the_work_space_of_a_large_batch_is_bounded():
    def log_likelihood(locs):
        return OrderStatistic([Located(locs, jnp.tanh)], 1).log_prob(locs).sum()

    program = jax.jit(log_likelihood).lower(jax.ShapeDtypeStruct((10**6,), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 300 * 10**6  # its probes alone would take 400 MB
