"""A cooling plant, read from a fault-tree file.

How does its risk grow with time, which parts matter most, and how does it fail when it does?
"""

import collections
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxtos

TREE = jaxtos.openpsa.read(Path(__file__).with_name("cooling.xml"), mission_time=8760.0)  # one year


def on_demand(chance: jax.Array) -> jaxtos.Empirical:
    """A part that fails at time 0 with this probability, and otherwise never."""
    return jaxtos.Empirical([0.0, np.inf], [chance, 1 - chance])


def risk_given(chances: dict[str, jax.Array]) -> jax.Array:
    """The top event's probability depends only on each part's chance of having failed."""
    parts = {name: on_demand(chance) for name, chance in chances.items()}
    return jnp.exp(jaxtos.log_mass(parts, TREE.top, high=0.0))


def scenarios_by_enumeration(chances: dict[str, float]) -> dict[frozenset[str], float]:
    """The independent check: every set of failed parts that stops the cooling, and its probability."""
    found = {}
    for states in itertools.product([False, True], repeat=len(chances)):
        failed = frozenset(itertools.compress(chances, states))
        no_flow = "pump-A" in failed and failed & {"pump-B", "valve"}
        is_blind = sum(name.startswith("sensor") for name in failed) >= 2
        if no_flow or is_blind or failed >= {"grid", "diesel"} or "pumps (common cause)" in failed:
            found[failed] = np.prod([q if name in failed else 1 - q for name, q in chances.items()])
    return found


def main(draws: int = 100_000) -> tuple[dict, dict, collections.Counter]:
    parts, top, year = TREE.components, TREE.top, TREE.mission_time
    hours = np.linspace(year / 100, year, 100)
    risks = jnp.exp(jaxtos.log_mass(parts, top, high=hours))
    chances = {name: float(part.cdf(year)) for name, part in parts.items()}
    expected = sum(scenarios_by_enumeration(chances).values())
    print(
        f"The cooling fails within a year with probability {risks[-1]:.4g}. Enumeration gives {expected:.4g}."
    )
    assert np.isclose(risks[-1], expected, rtol=1e-4, atol=0)

    # The risk is linear in each chance q. So its slope, the Birnbaum importance, gives the risk at q = 1.
    risk, birnbaum = jax.jit(jax.value_and_grad(risk_given))(chances)
    worth = {name: 1 + (1 - chances[name]) * slope / risk for name, slope in birnbaum.items()}
    ranked = sorted(parts, key=birnbaum.get, reverse=True)
    for name in ranked:
        print(
            f"{name:>20}: Birnbaum importance {birnbaum[name]:.2e}, risk achievement worth {worth[name]:,.0f}"
        )

    # A scenario is the set of parts that have failed when the plant does.
    failures = jaxtos.sample_components(jax.random.key(0), parts, top, high=year, shape=draws)
    has_failed = np.transpose([failures.components[name] <= failures.value for name in parts])
    scenarios = collections.Counter(frozenset(itertools.compress(parts, row)) for row in has_failed)
    commonest = {" + ".join(sorted(names)): count / draws for names, count in scenarios.most_common(7)}
    for names, share in commonest.items():
        print(f"{share:6.1%}  {names}")

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    axes[0].plot(hours, risks)
    axes[0].set(title="Probability of the top event", xlabel="hours")
    axes[1].barh(ranked[::-1], [worth[name] for name in ranked[::-1]], log=True)
    axes[1].set(title="Risk achievement worth")
    axes[2].barh([*commonest][::-1], [*commonest.values()][::-1])
    axes[2].set(title="Share of the failures")
    figure.savefig("reliability.png", dpi=80)
    return birnbaum, worth, scenarios


if __name__ == "__main__":
    main()
