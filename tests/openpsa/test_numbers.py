"""Functions of the time, conditionals, random deviates and units."""

import jax
import numpy as np
import pytest
from openpsa.documents import TIME, A, B, C, define, model, number, read, tag
from scipy import linalg, stats

import jaxtos
from conformance import assert_follows, assert_shares

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(39)
P = '<parameter name="p"/>'


def chance_of(part):
    return part.parameters["weights"][..., 0]


def chance(expression, more="", **options):
    return chance_of(read(model(A, more, a=expression), **options).components["a"])


def down(rate, in_test, repair, period, first, demand, duration, is_available, coverage, bad_restart, time):
    """A tested part, phase by phase, by matrix exponentials.

    Its states are working, failed, in repair, working under test, and failed under test.
    """
    flows = np.zeros((5, 5))
    flows[0, 1], flows[3, 4], flows[2, :2] = rate, in_test, repair * np.array([1 - bad_restart, bad_restart])
    flows -= np.diag(flows.sum(1))
    state = linalg.expm(flows * min(first, time))[0]
    for start in np.arange(first, time, period):
        working, failed, repairing = state[:3]
        state = np.array([0, 0, repairing, working * (1 - demand), failed + working * demand])
        state = state @ linalg.expm(flows * min(duration, time - start))
        if time - start <= duration:
            return 1 - state[0] - is_available * state[3]
        state = state * [1, 1, 1, 0, 0] + [state[3], state[4] * (1 - coverage), state[4] * coverage, 0, 0]
        state = state @ linalg.expm(flows * (min(period, time - start) - duration))
    return 1 - state[0]


@pytest.mark.parametrize("time", [0, 30, 50, 53, 100, 652, 658, 2000])
@pytest.mark.parametrize(("repair", "is_available"), [(0.02, 1), (1e-3, 0), (0, 0)])
def test_periodic_tests(time, repair, is_available):
    whole = 1e-3, 4e-3, repair, 120, 50, 0.01, 8, is_available, 0.9, 0.05
    for arguments, expected in [
        (whole, down(*whole, time)),
        ((1e-3, repair, 120, 50), down(1e-3, 0, repair, 120, 50, 0, 0, 1, 1, 0, time)),
        ((1e-3, 120, 50), stats.expon.cdf(1e-3 * (time if time <= 50 else (time - 50) % 120))),
    ]:
        found = chance(tag("periodic-test", *arguments, TIME), at_mission_time=True, mission_time=time)
        assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (tag("GLM", 0.1, 2e-3, 0.01, TIME), [0.9, 0.1] @ linalg.expm([[-0.2, 0.2], [1, -1]])[:, 1]),
        (tag("sub", 1, tag("exp", tag("mul", -1e-3, "<mission-time/>"))), stats.expon.cdf(0.1)),
        (tag("mul", 1e-3, TIME), 0.1),
        (tag("mul", 0.5, tag("exponential", 1e-3, TIME)), stats.expon.cdf(0.1) / 2),
        (tag("exponential", 1e-3, tag("sub", TIME, 40)), stats.expon.cdf(0.06)),
        (tag("ite", tag("gt", TIME, 500), tag("exponential", 1, tag("sub", TIME, 500)), 0.25), 0.25),
        (tag("periodic-test", 1e-3, 100 / 11, 0, TIME), stats.expon.cdf(0.1 / 11)),  # just before a test
        (tag("periodic-test", 1e-18, 1e9, 30, 0, TIME), 1e-17),
        (tag("periodic-test", 0.01, 0.03, 1e-6, 0, TIME), 0.25 * stats.expon.cdf(4)),  # always watched
    ],
)
def test_other_functions_need_the_mission_time(expression, expected):
    found = chance(expression, at_mission_time=True, mission_time=100)
    assert found == pytest.approx(expected, rel=1e-7, abs=0)
    with pytest.raises(ValueError, match=r"part0\.xml.*at_mission_time=True"):
        read(model(A, a=expression), mission_time=100)


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        *((tag(x, 1, 2), x in ("df", "lt", "leq")) for x in ("eq", "df", "lt", "gt", "leq", "geq")),
        *((tag(x, 2, 2), x in ("eq", "geq", "leq")) for x in ("eq", "df", "lt", "gt", "leq", "geq")),
        (tag("and", 1, 2, tag("not", '<bool value="0"/>')), True),
        (tag("and", 1, 0), False),
        (tag("or", 0, '<bool value="1"/>'), True),
        (tag("or", 0, 0), False),
    ],
)
def test_conditionals(condition, holds):
    cases = tag("case", 0, tag("log", -1)), tag("case", condition, 0.1), tag("case", 1, 0.2)
    assert chance(tag("switch", *cases, 0.3)) == chance(tag("ite", condition, 0.1, 0.2)) == 0.2 - 0.1 * holds


@pytest.mark.slow
def test_lifetimes_in_trials():
    """In about half of the trials, a and b never age. The same key gives the same trials in both readings."""
    duty = tag("mul", tag("max", 0, tag("uniform-deviate", -1, 1)), TIME)
    events = {
        "a": tag("GLM", tag("beta-deviate", 2, 20), 1e-3, 0, duty),
        "b": tag("ite", 1, tag("Weibull", 900, 2.5, 40, duty), 0.5),
        "c": tag("exponential", 1e-3, tag("div", TIME, 4)),
    }
    document, options = model(tag("or", A, B, C), **events), {"key": KEY, "shape": (2, 20)}
    tree, hours = read(document, **options), np.array([0, 100, 3000])
    assert all(x.batch_shape == (2, 20) for x in tree.components.values())
    found = np.exp(jaxtos.log_mass(tree.components, tree.top, high=hours[:, None, None]))
    for time, risks in zip(hours, found, strict=True):
        parts = read(document, mission_time=time, at_mission_time=True, **options).components
        np.testing.assert_allclose(risks, 1 - np.prod([1 - chance_of(x) for x in parts.values()], 0), 1e-10)


def test_a_multiple_of_the_time_gives_a_lifetime():
    events = {
        "a": tag("GLM", 0.02, 1e-3, 0, tag("mul", 0.5, TIME, 0.5)),
        "b": tag("Weibull", 900, 2.5, 0, tag("div", TIME, 4)),
        "c": tag("GLM", 0.3, 1e-3, 0, tag("mul", 0, TIME)),
    }
    a, b, c = read(model(tag("or", A, B, C), **events)).components.values()
    assert (a.components[0].rate, a.components[1].loc, *a.cat.probs) == (2.5e-4, 0, 0.98, 0.02)
    assert (b.scale, b.concentration, chance_of(c)) == (3600, 2.5, 0.3)


SIGMA = np.log(3) / stats.norm.ppf(0.9)
DEVIATES = {
    tag("uniform-deviate", 0.1, 0.4): stats.uniform(0.1, 0.3),
    tag("normal-deviate", 0.3, 0.02): stats.norm(0.3, 0.02),
    tag("lognormal-deviate", 1e-4, 3, 0.9): stats.lognorm(SIGMA, scale=1e-4 / np.exp(SIGMA**2 / 2)),
    tag("lognormal-deviate", -9, 0.7): stats.lognorm(0.7, scale=np.exp(-9)),
    tag("gamma-deviate", 0.5, 1e-3): stats.gamma(0.5, scale=1e-3),
    tag("beta-deviate", 0.5, 30): stats.beta(0.5, 30),
    tag(
        "histogram",
        2,
        tag("bin", 3, tag("uniform-deviate", 0, 0.1)),
        tag("bin", 6, tag("uniform-deviate", 0.1, 0.2)),
    ): stats.rv_histogram(([1, 3], [0, 0.1, 0.2])),
}


@pytest.mark.parametrize("deviate", DEVIATES, ids=lambda x: x[1:10])
def test_a_deviate_is_its_mean_or_is_drawn(deviate):
    assert chance(deviate) == pytest.approx(DEVIATES[deviate].mean())
    assert_follows(chance(deviate, key=KEY, shape=20_000), DEVIATES[deviate].cdf)


def test_a_parameter_is_drawn_once_whatever_the_top():
    uniform = tag("uniform-deviate", 0, 1)
    more = define("parameter", "p", uniform) + define("gate", "other", B)
    document = model(tag("or", A, B, C), more, a=uniform, b=P, c=tag("uniform-deviate", 0, P))

    def trials(top, key=KEY):
        return [*map(chance_of, read(document, top=top, key=key, shape=20_000).components.values())]

    a, b, c = trials("top")
    assert np.array_equal(*trials("other", jax.random.key_data(KEY)), b)
    assert not np.array_equal(*trials("other", jax.random.key(1)), b)
    assert_shares(4 * (a < 0.5) + 2 * (b < 0.5) + (c < b / 2), np.full(8, 1 / 8))


def test_each_trial_takes_its_own_branch_and_schedule():
    more, options = define("parameter", "p", tag("uniform-deviate", -1, 1)), {"key": KEY, "shape": 50}
    p = 2 * chance(tag("mean", P, 1), more, **options) - 1  # The parameter comes first, so it has one place.
    found = chance(tag("ite", tag("gt", P, 0), tag("sqrt", P), 0.5), more, **options)
    np.testing.assert_allclose(found, np.where(p > 0, np.sqrt(abs(p)), 0.5))
    found = chance(tag("periodic-test", 0.1, 0.5, tag("exp", P), 1, 5), more, **options)
    np.testing.assert_allclose(found, [down(0.1, 0, 0.5, x, 1, 0, 0, 1, 1, 0, 5) for x in np.exp(p)])


def test_the_far_tail_of_a_probability_is_cut():
    found = chance(tag("lognormal-deviate", -3, 1), key=KEY, shape=20_000)
    assert found.max() == 1
    assert_shares((found == 1).astype(int), np.array([stats.norm.cdf(3), stats.norm.sf(3)]))


def test_draws_that_underflow_are_the_least_number():
    document = model(A, a=tag("beta-deviate", 0.05, 50))
    exact = chance_of(read(document, key=KEY, shape=1000).components["a"])
    with jax.enable_x64(False):
        found = chance_of(read(document, key=KEY, shape=1000).components["a"])
    least = np.finfo("float32").tiny
    assert 0 < exact.min() < least
    np.testing.assert_allclose(found, np.maximum(exact, least), 1e-6)


BAD = {
    r"has the probability .* at index \(\d+,\).* <min>": tag("uniform-deviate", 0, 1.5),
    "<exponential> .* has the rate -": tag("exponential", tag("normal-deviate", 1, 5), TIME),
    "<log> .* has no finite value": tag("ite", tag("uniform-deviate", 1, 2), tag("abs", tag("log", 0)), 0.1),
    "<div> .* has no finite value": tag("ite", tag("gt", tag("div", 1, 0), 0), 0.1, 0.2),
    "Put the lower bound first": tag("uniform-deviate", 0.2, 0.1),
    "has the standard deviation -": tag("normal-deviate", 0.2, -0.1),
    "has the error factor 0.5": tag("lognormal-deviate", 0.01, 0.5, 0.95),
    "has the confidence level 95": tag("lognormal-deviate", 0.01, 3, 95),
    "has the shape 0": tag("beta-deviate", 0, 1),
    "Make its bounds increase": tag("histogram", 0, tag("bin", 2, 0.1), tag("bin", 1, 0.2)),
    "must have a <bin>": tag("histogram", 0),
    "must have a <case>": tag("switch", 1, 0.1, 0.2),
    "<case> .* is not a supported": tag("switch", tag("case", 1, 0.1)),
    "must have 4 or 5 or 11": tag("periodic-test", 1e-3, 24, 100),
    "has the time between tests 0": tag("periodic-test", 1e-3, 0, 0, 100),
    "at most 1,000,000,000 tests": tag("periodic-test", 1e-3, 0.1, 1e-300, 0, 100),
    "longer than the time between two": tag("periodic-test", 1e-3, 0, 0.1, 24, 0, 0, 30, 1, 1, 0, 100),
    "has the probability on demand 2": tag("GLM", 2, 1e-3, 0, TIME),
    "has the time -": tag("exponential", 1e-3, tag("mul", -1, TIME)),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_number_is_refused(message):
    with pytest.raises(ValueError, match=rf"part0\.xml.*{message}"):
        chance(BAD[message], key=KEY, shape=100)


UNITS = {"hourly": "hours-1", "yearly": "years-1", "daily": "days-1", "fits": "fit", "hours": "hours"}
UNITS |= {"years": "years", "demands": "demands"}
HOURLY, YEARLY, DAILY, FITS, HOURS, YEARS, DEMANDS = (f'<parameter name="{x}"/>' for x in UNITS)
DECLARED = "".join(define("parameter", name, number(0.5), f'unit="{x}"') for name, x in UNITS.items())


def life(rate, time=TIME):
    return tag("exponential", rate, time)


@pytest.mark.parametrize("at_mission_time", [False, True])
@pytest.mark.parametrize(
    ("expression", "p", "is_mixed"),
    [
        (life(YEARLY), None, True),
        (life(DAILY), None, True),
        (life(FITS), None, True),
        (life(tag("mul", 2, YEARLY)), None, True),
        (life(tag("div", 1, YEARS)), None, True),
        (life(tag("sqrt", tag("pow", YEARLY, 2))), None, True),
        (life(tag("lognormal-deviate", YEARLY, 3, 0.95)), None, True),
        (life(tag("ite", 1, YEARLY, HOURLY)), None, True),
        (life(tag("mul", HOURLY, 8760)), None, True),
        (life(P), (YEARLY, ""), True),
        (life(P), (YEARLY, "hours-1"), True),
        (life(0.1, P), (tag("mul", 0.5, TIME), "years"), True),
        (life(0.1, '<system-mission-time unit="years"/>'), None, True),
        (tag("Weibull", YEARS, 2, 0, TIME), None, True),
        (tag("exp", tag("neg", tag("mul", YEARLY, HOURS))), None, True),
        (life(YEARLY, HOURS), None, True),
        (life(tag("add", YEARLY, HOURLY), 1), None, True),
        (tag("mul", YEARLY, HOURS), None, True),
        (tag("pow", 0.5, tag("mul", YEARLY, HOURS)), None, True),
        (tag("periodic-test", HOURLY, YEARS, 0, 100), None, True),
        (life(0.1), None, False),
        (life(YEARLY, YEARS), None, False),
        (life(DAILY, 3), None, False),
        (tag("mul", YEARLY, 0.1, DEMANDS), None, False),
        (life(tag("mul", HOURLY, YEARLY, YEARS)), None, False),
        (tag("GLM", tag("mul", YEARLY, 0.1), HOURLY, 0, TIME), None, False),
        # The file converts these itself.
        (life(tag("div", YEARLY, 8760)), None, False),
        (life(tag("mul", FITS, 1e-9)), None, False),
        (life(YEARLY, tag("div", TIME, 8766)), None, False),
        (tag("Weibull", tag("mul", 8760, YEARS), 2, 0, TIME), None, False),
        (life(P), (tag("div", DAILY, 24), "hours-1"), False),
    ],
)
def test_units_beside_a_lifetime_in_hours(expression, p, is_mixed, at_mission_time):
    more = DECLARED + (define("parameter", "p", p[0], f'unit="{p[1]}"') if p else "")
    for a, b in (expression, life(HOURLY)), (life(HOURLY), expression):
        document = model(tag("or", A, B), more, a=a, b=b)
        if is_mixed:
            with pytest.raises(ValueError, match=r"part0\.xml.*no unit is converted"):
                read(document, at_mission_time=at_mission_time)
        else:
            assert [*read(document, at_mission_time=at_mission_time).components] == ["a", "b"]


@pytest.mark.parametrize(
    ("expression", "p", "expected"),
    [
        (life(tag("div", YEARLY, 24, 365), HOURS), None, stats.expon.cdf(0.25 / 8760)),
        (life(tag("div", tag("div", YEARLY, 365.25), 24), HOURS), None, stats.expon.cdf(0.25 / 8766)),
        (life(tag("div", YEARLY, P), HOURS), (8760, "hours"), stats.expon.cdf(0.25 / 8760)),
        (life(tag("mul", FITS, P), HOURS), (1e-9, "hours-1"), stats.expon.cdf(0.25e-9)),
        (life(tag("div", DAILY, 24), HOURS), None, stats.expon.cdf(0.25 / 24)),
        (life(HOURLY, tag("mul", P, 730)), (1e-3, "months"), stats.expon.cdf(0.365)),
        (life(HOURLY, tag("div", P, 60)), (30, "minutes"), stats.expon.cdf(0.25)),
        (life(tag("mul", HOURLY, P), HOURS), (0.1, "probability"), stats.expon.cdf(0.025)),
        (tag("div", tag("mul", YEARLY, HOURS), 365, 24), None, 0.25 / 8760),
        (life(YEARLY, tag("div", HOURS, 24, 365)), None, stats.expon.cdf(0.25 / 8760)),
        (tag("mul", YEARLY, tag("div", P, 365)), (7, "days"), 3.5 / 365),
        (life(tag("mul", P, 8760), YEARS), (1e-5, "hours-1"), stats.expon.cdf(0.0438)),
        (tag("add", tag("mul", P, 8760), tag("mul", P, 24)), (1e-5, "hours-1"), 0.08784),
        (life(tag("mul", P, tag("mul", P, 8760)), HOURS), (1e-5, "hours-1"), stats.expon.cdf(4.38e-7)),
        (tag("mul", YEARLY, HOURLY, 2), None, 0.5),  # a frequency, and a failure in the next 2 hours
    ],
)
def test_a_file_converts_units_itself(expression, p, expected):
    more = DECLARED + (define("parameter", "p", number(p[0]), f'unit="{p[1]}"') if p else "")
    assert chance(expression, more) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_mission_time_that_is_converted_to_years_is_in_hours():
    lives = life(YEARLY, tag("div", TIME, 8760)), life(YEARLY)
    for a, b in lives, lives[::-1]:
        with pytest.raises(ValueError, match="no unit is converted"):
            read(model(tag("or", A, B), DECLARED, a=a, b=b))


def test_a_spelt_out_exponential_has_a_unit_too():
    spelt = tag("sub", 1, tag("exp", tag("neg", tag("mul", YEARLY, TIME))))
    with pytest.raises(ValueError, match=r"is in hours, and no unit is converted\. Give it in years"):
        read(model(tag("or", A, B), DECLARED, a=spelt, b=life(HOURLY)), at_mission_time=True)


@pytest.mark.parametrize("rate", [YEARLY, DAILY])
def test_the_mission_time_has_the_one_unit_of_the_rates(rate):
    parts = read(model(tag("or", A, B), DECLARED, a=life(rate), b=life(tag("mul", 3, rate)))).components
    assert [x.rate for x in parts.values()] == [0.5, 1.5]
