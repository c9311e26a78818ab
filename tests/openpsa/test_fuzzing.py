"""Files that are changed at random give valid parts, or a ValueError that names the file."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from openpsa.documents import TIME, A, B, C, define, model, number, read, tag

from jaxtos import Rank

COOLING = (Path(__file__).parents[2] / "examples/cooling.xml").read_text()
RATE, AGE = '<parameter name="rate"/>', '<parameter name="age" unit="hours"/>'
EVENTS = {
    "d": tag("GLM", tag("beta-deviate", 2, 50), RATE, 0, tag("mul", 0.5, TIME)),
    "e": tag("Weibull", tag("gamma-deviate", 9, 1e3), tag("uniform-deviate", 1, 2), 5, "<mission-time/>"),
    "f": tag("periodic-test", RATE, 1e-3, 0.1, 720, 100, 0.01, 4, '<bool value="0"/>', 0.9, 0.01, AGE),
    "g": tag("switch", tag("case", tag("gt", AGE, 10), tag("periodic-test", RATE, 720, 0, AGE)), 0.5),
    "h": tag("histogram", 0, tag("bin", 1, 0.1), tag("bin", 3, tag("normal-deviate", 0.3, 0.01))),
    "i": tag("ite", tag("not", tag("lt", RATE, 1e-4)), tag("periodic-test", RATE, 0.1, 720, 9, AGE), 0.2),
    "flag": number(0),
}
FACTORS = f'<factor level="1">{number(0.9)}</factor>' + tag("factor", 0.07) + tag("factor", 0.03)
GROUP = (
    tag("members", A, B, C) + tag("distribution", tag("exponential", RATE, TIME)) + tag("factors", FACTORS)
)
PLANT = model(
    tag(
        "and",
        tag("not", '<event name="flag"/>'),
        tag("or", A, B, C, *(f'<event name="{x}"/>' for x in EVENTS)),
    ),
    define("CCF-group", "pumps", GROUP, 'model="alpha-factor"')
    + define("parameter", "rate", tag("lognormal-deviate", 1e-4, 3, 0.95), 'unit="hours-1"')
    + define("parameter", "age", number(2000), 'unit="hours"'),
    **dict.fromkeys("abc") | EVENTS,
)
TAGS = [
    *dict.fromkeys(re.findall(r"<([\w-]+)", COOLING + PLANT)),
    *("xor", "imply", "cardinality", "constant", "house-event", "define-house-event", "define-component"),
    *("include", "define-event-tree", "div", "pow", "mod", "sqrt", "log", "mean", "pi", "int", "inhibit"),
]
ODD_VALUES = "", -1, "1e400", "1e-400", 9e99, 1e308, "plant.valve", "years-1", "fit", "MGL", "phi-factor"


def mutated(sample, rng):
    """The sample with a few tags dropped, repeated, moved or renamed, values replaced, or bytes changed."""
    tokens = re.findall(r"<[^>]*>|[^<]+", sample)
    values = [*re.findall(r'"[^"]*"', sample), *(f'"{x}"' for x in ODD_VALUES)]
    for _ in range(rng.integers(1, 3)):
        start, other = rng.integers(3, len(tokens), 2)
        depths = np.cumsum(
            [
                (x[0] == "<" and x[1] not in "!/" and x[-2] != "/") or -x.startswith("</")
                for x in tokens[start:]
            ]
        )
        end = start + 1 + np.argmax(depths <= 0)  # a whole element
        own, kind = tokens[start:end], rng.integers(5)
        if kind == 0:
            name = rng.choice(TAGS)
            own[0], own[-1] = (re.sub(r"^(</?)[\w-]+", rf"\g<1>{name}", x) for x in (own[0], own[-1]))
        own[0] = re.sub(r'"[^"]*"', rng.choice(values), own[0], count=1) if kind == 1 else own[0]
        tokens[start:end] = [] if kind == 2 else own
        tokens[other:other] = own if kind == 3 else []
    data = bytearray("".join(tokens).encode())
    if rng.random() < 0.2:
        data[rng.integers(len(data))] = rng.integers(256)
    return bytes(data)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("sample", "at_mission_time", "shape"),
    [(COOLING, False, ()), (PLANT, False, ()), (PLANT, False, (3,)), (PLANT, True, (3,))],
    ids=["cooling", "means", "trials", "trials at the mission time"],
)
def test_a_changed_file_gives_a_tree_or_a_value_error_that_names_it(request, sample, at_mission_time, shape):
    options = {
        "at_mission_time": at_mission_time,
        "key": jax.random.key(0) if shape else None,
        "shape": shape,
    }
    outcomes = []
    for rng in map(np.random.default_rng, range(300 * request.config.getoption("--scale"))):
        document = mutated(sample, rng)
        try:
            tree = read(document, **options)
        except ValueError as error:
            assert type(error) is ValueError and "part0.xml" in str(error)
            outcomes.append("well formed" in str(error))
        else:
            assert all((np.asarray(x) >= 0).all() for x in jax.tree.leaves(tree.components))
            outcomes.append(type(tree.top))
    assert min(outcomes.count(x) for x in (Rank, False, True)) > 0.03 * len(outcomes)
