"""jaxtos against other ways to do the same work."""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import trimesh
from numpyro import distributions as dist
from scipy import stats
from scipy.stats.sampling import NumericalInversePolynomial
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from problems import KEY, MILLION, ByHand, far_cdf, paper, proposals_by_tfp
from scaling import normals
from timing import check_law, duration, race, report


def the_paper() -> None:
    """A million draws on [3, 8], where the mass is 0.84, and in rarer windows."""
    components, law = paper(), ByHand(3, 8)
    start = time.perf_counter()
    polynomial = NumericalInversePolynomial(
        law, center=5, domain=(3, 8), random_state=np.random.default_rng(0)
    )
    set_up = time.perf_counter() - start
    with np.errstate(invalid="ignore"):  # it asks for the density at infinity
        unbounded = NumericalInversePolynomial(
            ByHand(-np.inf, np.inf), center=5, random_state=np.random.default_rng(0)
        )
    table, open_table = jaxtos.tabulate(components, 3, 3, 8), jaxtos.tabulate(components, 3)
    windows = {"0.84": (3, 8), "0.0048": (0.1, 0.9), "1e-200": (400, np.inf)}
    draw = functools.partial(jaxtos.sample, KEY, components, 3, shape=MILLION)
    uniform = jax.jit(lambda key: jax.random.uniform(key, (MILLION,)))
    exact = {
        "rejection": lambda: draw(3, 8, method="rejection"),
        "auto": lambda: draw(3, 8),
        "table": lambda: table.sample(KEY, MILLION),
        "rvs": lambda: polynomial.rvs(MILLION),
    }
    boxes = {
        f"{m} {mass}": functools.partial(draw, *window, method=m)
        for m in ("regions", "pivot")
        for mass, window in windows.items()
    }
    others = {
        "uniform": lambda: uniform(KEY),
        "tfp": lambda: proposals_by_tfp(KEY, components),
        "open": lambda: open_table.sample(KEY, MILLION),
        "open rvs": lambda: unbounded.rvs(MILLION),
        "far": lambda: draw(*windows["1e-200"]),
    }
    times = race(exact | boxes | others, seconds=20)

    for name, function in exact.items():
        check_law(name, function(), law.cdf)
    for name, function in boxes.items():
        check_law(
            name, function(), far_cdf if name.endswith("1e-200") else ByHand(*windows[name.split()[1]]).cdf
        )
    for name in ("tfp", "open", "open rvs"):
        check_law(name, others[name](), law.untruncated_cdf)
    check_law("far", others["far"](), far_cdf)

    each = {name: t.best / MILLION for name, t in times.items()}
    proposal, rvs = each["rejection"] * (law.end - law.start), "`NumericalInversePolynomial.rvs`"
    report(
        "A draw from a prepared table",
        times["table"],
        f"{rvs} (set-up {duration(set_up)})",
        each["rvs"],
        MILLION,
    )
    report("The same", times["table"], "`jax.random.uniform`", each["uniform"], MILLION)
    report(
        "The same with no bounds, so with kinks",
        times["open"],
        f"{rvs} on that law",
        each["open rvs"],
        MILLION,
    )
    report("`sample`, table set-up included", times["auto"], f"{rvs} alone", each["rvs"], MILLION)
    report("The same", times["auto"], '`"rejection"` at mass 0.84', each["rejection"], MILLION)
    report("The same at mass 1e-200", times["far"], "itself at mass 0.84", each["auto"], MILLION)
    for name in boxes:
        report('`"{}"` at mass {}'.format(*name.split()), times[name], "one proposal", proposal, MILLION)
    own = times["rejection"]._replace(best=proposal)
    report('One proposal of `"rejection"`', own, "a bare proposal by TFP's samplers", each["tfp"])


def special_cases() -> None:
    normal, rng = tfd.Normal(jnp.zeros(()), 1), np.random.default_rng(0)
    median = stats.truncate(stats.order_statistic(stats.Normal(), r=500, n=1000), -0.05, 0.1)
    truncated = jax.jit(lambda key, low: jaxtos.sample(key, normal, 1, low, 2.0, shape=MILLION))
    jax_truncated = jax.jit(lambda key, low: jax.random.truncated_normal(key, low, 2.0, (MILLION,)))
    jax_sorted = jax.jit(lambda key: jnp.sort(jax.random.normal(key, (MILLION,))))
    cases = [
        (
            "The median of 1,000 iid normals",
            lambda: jaxtos.sample(KEY, tfd.Sample(normal, 1000), 500, -0.05, 0.1, shape=MILLION),
            {"`scipy.stats.truncate(order_statistic(…))`": lambda: median.sample(MILLION, rng=rng)},
            median.cdf,
        ),
        (
            "One truncated normal",
            lambda: truncated(KEY, 1.0),
            {"`jax.random.truncated_normal`": lambda: jax_truncated(KEY, 1.0)},
            stats.truncnorm(1, 2).cdf,
        ),
        (
            "`sample_sorted`, n = 1,000,000, for each value",
            lambda: jaxtos.sample_sorted(KEY, normal, MILLION),
            {
                "`jnp.sort` of draws": lambda: jax_sorted(KEY),
                "NumPy's draw and sort": lambda: np.sort(rng.standard_normal(MILLION, normal.dtype)),
            },
            stats.norm.cdf,
        ),
    ]
    for work, own, peers, cdf in cases:
        contestants = {work: own, **peers}
        times = race(contestants)
        for name, function in contestants.items():
            check_law(name, rng.permutation(np.asarray(function())), cdf)
        for name in peers:
            report(work, times[work], name, times[name].best / MILLION, MILLION)


def mesh() -> None:
    torus = trimesh.creation.torus(2, 0.5, major_sections=100, minor_sections=50)
    vertices, faces = np.asarray(torus.vertices), np.asarray(torus.faces)
    contestants = {
        "own": lambda: jaxtos.geometry.on_mesh(KEY, vertices, faces, shape=MILLION),
        "peer": lambda: trimesh.sample.sample_surface(torus, MILLION, seed=0)[0],
    }
    times = race(contestants)
    for name, function in contestants.items():
        check_law(name, np.arctan2(*np.asarray(function()).T[:2]), stats.uniform(-np.pi, 2 * np.pi).cdf)
    report(
        f"A point on a mesh of {len(faces):,} faces",
        times["own"],
        "trimesh's `sample_surface`",
        times["peer"].best / MILLION,
        MILLION,
    )


def reach() -> None:
    """What each library makes of a window far out, and of other inputs."""
    largest = stats.order_statistic(stats.Normal(), r=5, n=5)
    calls = {
        "jaxtos: the largest of 5 normals, over 40": lambda: jaxtos.sample(KEY, normals(5), 5, 40.0, shape=3),
        "SciPy: the same, for iid ones": lambda: stats.truncate(largest, 40).sample(3, rng=0),
        "SciPy: unlike normals": lambda: stats.order_statistic(
            [stats.Normal(), stats.Normal(mu=1)], r=1, n=2
        ),
        "NumPyro: one normal over 40": lambda: dist.TruncatedNormal(low=40.0).sample(KEY, (3,)),
        "NumPyro: one Weibull over 2": lambda: dist.TruncatedDistribution(dist.Weibull(1.0, 2.0), low=2.0),
    }
    print("\n| Call | Result |\n|---|---|")
    for name, call in calls.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                result = call()
        except Exception as error:
            result = f"raises {type(error).__name__}"
        print(f"| {name} | {result} |", flush=True)
