"""Every scalar bijector of TFP is right, or is refused by name."""

import inspect

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows
from generated.classes import written_out
from walking import measure

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore:Explicitly requested dtype")]
f = np.float64
LINE, POSITIVE, UNIT = stats.norm(0.5, 1), stats.expon(), stats.uniform()
BASES = {
    LINE: lambda: tfd.Normal(f(0.5), 1),
    POSITIVE: lambda: tfd.Exponential(f(1)),
    UNIT: lambda: tfd.Uniform(f(0), 1),
}
SPLINE = [np.array(x) for x in ([0.5, 1.5], [1.2, 0.8], [0.7])]
# Each bijector's arguments, and a base on which it is monotone.
SCALAR = {
    "Chain": (LINE, lambda: [tfb.Scale(f(-2)), tfb.Exp()]),
    "Exp": (LINE,),
    "Expm1": (LINE,),
    "FrechetCDF": (POSITIVE, 0, 2, 1.5),
    "GeneralizedExtremeValueCDF": (POSITIVE, 0.5, 2, 0.25),
    "GeneralizedPareto": (LINE, 1, 2, -0.5),
    "GompertzCDF": (POSITIVE, 0.5, 0.25),
    "GumbelCDF": (LINE, 0.5, 2),
    "Identity": (LINE,),
    "Invert": (POSITIVE, tfb.Softplus),
    "KumaraswamyCDF": (UNIT, 2, 3),
    "LambertWTail": (LINE, 0.5, 2, 0.25),
    "Log": (POSITIVE,),
    "Log1p": (POSITIVE,),
    "MoyalCDF": (LINE, 0.5, 2),
    "NormalCDF": (LINE,),
    "Power": (POSITIVE, -1.5),
    "PowerTransform": (POSITIVE, 0.5),
    "RationalQuadraticSpline": (LINE, *SPLINE, -1),
    "RayleighCDF": (POSITIVE, 2),
    "Reciprocal": (UNIT,),
    "Scale": (LINE, -3),
    "Shift": (LINE, 3),
    "ShiftedGompertzCDF": (POSITIVE, 2, 0.5),
    "Sigmoid": (LINE, -1, 3),
    "Sinh": (LINE,),
    "SinhArcsinh": (LINE, 0.5, 1.5),
    "SoftClip": (LINE, -1, 2),
    "Softplus": (LINE, 0.5),
    "Softsign": (LINE,),
    "Square": (POSITIVE,),
    "Tanh": (LINE,),
    "WeibullCDF": (POSITIVE, 2, 1.5),
}
ELSEWHERE = {"AbsoluteValue", "Softfloor", "Inline", "AutoCompositeTensorBijector", "Bijector", "Composition"}
OF_ARRAYS = (
    "Ascending Blockwise Cholesky CorrelationCholesky Cumsum FFJORD Fill Householder IteratedSigmoid "
    "JointMap MaskedAutoregressive Matrix Matvec Pad Permute RealNVP Reshape Restructure ScaleMatvec Softmax "
    "Split TransformDiagonal Transpose UnitVector"
)


def test_every_bijector_is_accounted_for():
    names = {
        name for name in dir(tfb) if inspect.isclass(c := getattr(tfb, name)) and issubclass(c, tfb.Bijector)
    }
    assert {name for name in names if not name.startswith(tuple(OF_ARRAYS.split()))} == {*SCALAR, *ELSEWHERE}


@pytest.mark.parametrize("name", SCALAR)
@pytest.mark.slow(*set(SCALAR) - {"Chain", "Exp", "Log", "Power", "Reciprocal", "Scale", "Sigmoid"})
def test_a_window_has_the_mass_of_its_preimage(name):
    base, *arguments = SCALAR[name]
    bijector = getattr(tfb, name)(*(x() if callable(x) else np.asarray(x, f) for x in arguments))
    first, second = base.ppf([[0.1, 0.3, 0.6], [0.2, 0.31, 0.99]])
    low, high = np.sort([bijector.forward(first), bijector.forward(second)], 0)
    found = measure(bijector(BASES[base]()), low, high)[1]
    np.testing.assert_allclose(np.exp(found), base.cdf(second) - base.cdf(first), rtol=1e-8)


FOLDED = {
    "square": lambda: tfb.Square()(tfd.Uniform(-1e-3, 2.0)),
    "other branch": lambda: tfb.Square()(tfd.Uniform(-2.0, -1.0)),
    "two other branches": lambda: tfb.Chain([tfb.Square(), tfb.Shift(-5.0), tfb.Square()])(
        tfd.Uniform(-2.0, -1.0)
    ),
    "chain": lambda: tfb.Chain([tfb.Square(), tfb.Shift(-1.0), tfb.Exp()])(tfd.Normal(0.0, 1.0)),
    "pole": lambda: tfb.Reciprocal()(tfd.Uniform(-1.0, 2.0)),
    "pole on the line": lambda: tfb.Reciprocal()(tfd.Normal(1.0, 1.0)),
    "domain": lambda: tfb.Log()(tfd.Uniform(-1.0, 2.0)),
    "even cdf": lambda: tfb.RayleighCDF(1.0)(tfd.Normal(1.0, 1.0)),
    "rough inverse": lambda: tfb.Softfloor(0.5)(tfd.Normal(0.0, 1.0)),
    "two inverses": lambda: tfb.AbsoluteValue()(tfd.Uniform(-1.0, 2.0)),
}


@pytest.mark.parametrize("name", FOLDED)
@pytest.mark.slow(*set(FOLDED) - {"square", "pole", "two inverses"})
def test_a_map_that_is_not_monotone_on_the_support_is_refused(name):
    with pytest.raises((TypeError, ValueError), match="monotone"):
        jaxtos.log_mass([FOLDED[name]()], 1)


@pytest.mark.slow
def test_a_pole_at_the_end_of_the_support():
    law = jaxtos.OrderStatistic([tfb.Reciprocal()(tfd.Uniform(f(-1), 0))], 1)
    np.testing.assert_allclose(law.quantile(np.array([0, 0.25, 1])), [-np.inf, -4, -1])
    assert_follows(law.sample(5000, seed=KEY), lambda y: -1 / y)


@pytest.mark.slow
def test_a_spline_has_its_gradient():
    def spline(slope):
        return tfb.RationalQuadraticSpline(*SPLINE[:2], slope[None])

    after, before = (LINE.logsf(spline(np.array(x)).inverse(f(0.5))) for x in (0.7001, 0.6999))
    found = jax.jit(jax.grad(lambda slope: jaxtos.log_mass([spline(slope)(BASES[LINE]())], 1, 0.5)))(0.7)
    assert found == pytest.approx((after - before) / 2e-4, rel=1e-6) and abs(after - before) > 2e-6


SPIKE = 0.001  # a gamma variable of this shape is under the smallest float64 half of the time
ROOTS = {  # each is at most 1/4 where that variable is at most 4**-1000
    "power": lambda: tfb.Power(f(SPIKE))(tfd.Gamma(f(SPIKE), 1)),
    "chain": lambda: tfb.Chain([tfb.Exp(), tfb.Scale(f(SPIKE)), tfb.Log()])(tfd.Gamma(f(SPIKE), 1)),
    "inverse gamma": lambda: tfb.Power(f(-SPIKE))(tfd.InverseGamma(f(SPIKE), 1)),
    "NumPyro": lambda: dist.TransformedDistribution(dist.Gamma(SPIKE), dist.transforms.PowerTransform(SPIKE)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROOTS)
def test_a_root_of_a_value_that_underflows(name):
    _, log_mass, _, _ = measure(ROOTS[name](), 0, 0.25)
    assert log_mass == pytest.approx(np.log(0.25) - special.gammaln(1 + SPIKE), rel=1e-10)


@pytest.mark.slow
def test_values_that_underflow_into_a_bijector_are_refused():
    def log_mass(a, high):
        return jaxtos.log_mass([tfb.Log()(tfd.Beta(f(a), 1))], 1, None, high)

    assert log_mass(0.5, -700.0) == pytest.approx(-350)
    with pytest.raises(ValueError, match="underflow"):
        log_mass(SPIKE, -1.0)
    with pytest.raises(ValueError, match="run out of digits"):
        log_mass(0.5, -800.0)


@pytest.mark.slow
def test_tfp_transforms_the_laws_of_jaxtos():
    assert tfb.Scale(f(10))(jaxtos.Empirical([1.0, 2.0], [1.0, 3.0])).prob(20.0) == pytest.approx(0.75)
    capped = jaxtos.OrderStatistic([tfd.Exponential(f(1)), tfd.Deterministic(f(2))], 1)
    found = tfb.Chain([tfb.Scale(f(2)), tfb.Scale(f(4))])(capped).prob(np.array([8.0, 16.0]))
    np.testing.assert_allclose(found, [np.exp(-1) / 8, np.exp(-2)])


@pytest.mark.slow
def test_the_gradient_by_a_small_scale_of_a_users_class_at_an_infinite_bound():
    """Its law may have an atom at infinity, so it is asked about the last float, whose preimage overflows."""

    def log_mass(scale, low):
        part = tfb.Scale(scale)(written_out("tfp", "Logistic", f(0), f(1), has_log_tails=True))
        return jaxtos.log_mass([part], 1, low, 0.8)

    assert jax.jit(jax.grad(log_mass))(0.2, -np.inf) == pytest.approx(-20 * special.expit(-4))
