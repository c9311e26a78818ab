"""Every scalar bijector of TFP is right, or is refused by name."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from conformance import KEY, assert_follows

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
def test_a_window_has_the_mass_of_its_preimage(name):
    base, *arguments = SCALAR[name]
    bijector = getattr(tfb, name)(*(x() if callable(x) else np.asarray(x, f) for x in arguments))
    first, second = base.ppf([[0.1, 0.3, 0.6], [0.2, 0.31, 0.99]])
    low, high = np.sort([bijector.forward(first), bijector.forward(second)], 0)
    found = jaxtos.log_mass([bijector(BASES[base]())], 1, low, high)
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
def test_a_map_that_is_not_monotone_on_the_support_is_refused(name):
    with pytest.raises((TypeError, ValueError), match="monotone"):
        jaxtos.log_mass([FOLDED[name]()], 1)


def test_a_pole_at_the_end_of_the_support():
    law = jaxtos.OrderStatistic([tfb.Reciprocal()(tfd.Uniform(f(-1), 0))], 1)
    np.testing.assert_allclose(law.quantile(np.array([0, 0.25, 1])), [-np.inf, -4, -1])
    assert_follows(law.sample(5000, seed=KEY), lambda y: -1 / y)


def test_a_spline_has_its_gradient():
    def log_mass(slope):
        spline = tfb.RationalQuadraticSpline(*SPLINE[:2], slope[None])
        return jaxtos.log_mass([spline(BASES[LINE]())], 1, 0.5)

    expected = (log_mass(jnp.array(0.7001)) - log_mass(jnp.array(0.6999))) / 2e-4
    assert jax.grad(log_mass)(0.7) == pytest.approx(float(expected), rel=1e-6) and abs(expected) > 0.01


def test_tfp_transforms_the_laws_of_jaxtos():
    assert tfb.Scale(f(10))(jaxtos.Empirical([1.0, 2.0], [1.0, 3.0])).prob(20.0) == pytest.approx(0.75)
    capped = jaxtos.OrderStatistic([tfd.Exponential(f(1)), tfd.Deterministic(f(2))], 1)
    found = tfb.Chain([tfb.Scale(f(2)), tfb.Scale(f(4))])(capped).prob(np.array([8.0, 16.0]))
    np.testing.assert_allclose(found, [np.exp(-1) / 8, np.exp(-2)])
