"""A cooling plant has two pump trains on shared supplies, and three sensors that vote.

How likely is it to fail within its warranty, which part is then to blame, and what should be improved?
"""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from jaxtos import Rank

WARRANTY = 100.0  # hours
PARTS = {  # each one's Weibull shape, and its scale in hours
    "grid": (1.0, 2e5),
    "diesel": (0.9, 6e5),
    "battery": (1.5, 4e3),
    "pump A": (1.8, 2e4),
    "pump B": (1.8, 3e4),
    "sensor 1": (1.2, 1e6),
    "sensor 2": (1.2, 1e6),
    "sensor 3": (1.2, 4e5),
}

# Rank(1, ...) fails with its first member, Rank(-1, ...) with its last, and Rank(2, ...) with its second.
mains = Rank(-1, ["grid", "diesel"])
train_a = Rank(1, ["pump A", mains])
train_b = Rank(1, ["pump B", Rank(-1, [mains, "battery"])])
PLANT = Rank(1, [Rank(-1, [train_a, train_b]), Rank(2, ["sensor 1", "sensor 2", "sensor 3"])])


def lives(log_scales: dict[str, jax.Array]) -> dict[str, tfd.Distribution]:
    return {name: tfd.Weibull(shape, jnp.exp(log_scales[name])) for name, (shape, _) in PARTS.items()}


def risk_by_enumeration() -> float:
    """The independent check: all 256 sets of failed parts."""
    failed = np.array([*itertools.product([False, True], repeat=len(PARTS))])
    grid, diesel, battery, pump_a, pump_b, *sensors = failed.T
    is_down = (pump_a | grid & diesel) & (pump_b | grid & diesel & battery) | (np.sum(sensors, 0) >= 2)
    shapes, scales = np.transpose([*PARTS.values()])
    chances = stats.weibull_min.cdf(WARRANTY, shapes, scale=scales)
    return np.where(failed, chances, 1 - chances).prod(1) @ is_down


def main(draws: int = 100_000) -> tuple[float, dict[str, float], dict[str, float]]:
    def log_risk(log_scales: dict[str, jax.Array]) -> jax.Array:
        return jaxtos.log_mass(lives(log_scales), PLANT, high=WARRANTY)

    log_scales = {name: jnp.log(scale) for name, (_, scale) in PARTS.items()}
    value, elasticities = jax.jit(jax.value_and_grad(log_risk))(log_scales)
    failures = jaxtos.sample_components(
        jax.random.key(0), lives(log_scales), PLANT, high=WARRANTY, shape=draws
    )
    names, index = sorted(PARTS), np.asarray(failures.index)  # the index counts in the order of sorted names
    blame = {name: np.mean(index == i) for i, name in enumerate(names)}

    risk, expected = np.exp(value), risk_by_enumeration()
    print(f"The plant fails in warranty with probability {risk:.4g}. Enumeration gives {expected:.4g}.")
    assert np.isclose(risk, expected, rtol=1e-4, atol=0)
    for name, slope in elasticities.items():
        print(f"{name:>9}: the last straw in {blame[name]:5.1%}; 1% more life cuts the risk by {-slope:.2f}%")
    print(f"Improve {min(names, key=elasticities.get)} first.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.hist(
        [np.asarray(failures.value)[index == i] for i in range(len(names))], 40, stacked=True, label=names
    )
    left.set(title=f"Failures in warranty (probability {risk:.1e})", xlabel="hours", ylabel="draws")
    left.legend(title="last part to fail")
    right.barh(names, [-elasticities[name] for name in names], color=[f"C{i}" for i in range(len(names))])
    right.set(title="What 1% more life is worth", xlabel="% less risk")
    figure.savefig("reliability.png", dpi=80)
    return risk, blame, elasticities


if __name__ == "__main__":
    main()
