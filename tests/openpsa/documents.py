"""Small Open-PSA documents, and the meaning of what `read` returns, by enumeration in NumPy."""

import itertools
import tempfile
from pathlib import Path

import numpy as np

import jaxtos

A, B, C = (f'<basic-event name="{name}"/>' for name in "abc")
TIME = "<system-mission-time/>"
TRUE, FALSE = (f'<constant value="{x}"/>' for x in ("true", "false"))


def number(*values):
    """A string is an expression already, if it is an element."""
    return "".join(x if str(x).startswith("<") else f'<float value="{x}"/>' for x in values)


def tag(name, *values):
    return f"<{name}>{number(*values)}</{name}>"


def define(kind, name, body="", attributes=""):
    return f'<define-{kind} name="{name}" {attributes}>{body}</define-{kind}>\n'


def model(formula=f"<or>{A}{B}</or>", more="", **events):
    """The gate `top`. By default a, b and c have the probabilities 0.1, 0.2 and 0.3."""
    events = {"a": number(0.1), "b": number(0.2), "c": number(0.3)} | events
    data = "".join(define("basic-event", name, x) for name, x in events.items() if x is not None)
    tree = define("fault-tree", "plant", define("gate", "top", formula) + more)
    return f"<opsa-mef>\n{tree}<model-data>{data}</model-data></opsa-mef>"


def read(*documents, **options):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"part{i}.xml") for i in range(len(documents))]
        for path, document in zip(paths, documents, strict=True):
            path.write_bytes(document if isinstance(document, bytes) else document.encode())
        return jaxtos.openpsa.read(paths if len(paths) > 1 else str(paths[0]), **options)


def on_demand(tree):
    """The top event's probability, for parts that all fail on demand."""

    def fails(x, failed):
        return (
            failed[x]
            if isinstance(x, str)
            else sum(fails(y, failed) for y in x.members) > (x.k - (x.k > 0)) % len(x.members)
        )

    assert all(x.parameters["values"].tolist() == [0, np.inf] for x in tree.components.values())
    weights = np.array([x.parameters["weights"] for x in tree.components.values()], float)
    return sum(
        np.where(states, *weights.T).prod() * fails(tree.top, dict(zip(tree.components, states, strict=True)))
        for states in itertools.product([False, True], repeat=len(weights))
    )
