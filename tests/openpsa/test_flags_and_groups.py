"""Negations that constants remove, and common-cause groups."""

import itertools
import math

import numpy as np
import pytest
from openpsa.documents import FALSE, TIME, TRUE, A, B, C, define, model, number, on_demand, read, tag

from jaxtos.openpsa import _parts

NOT_A, NOT_B, NOT_C = (tag("not", x) for x in (A, B, C))


@pytest.mark.parametrize(
    ("formula", "c", "parts"),
    [
        (tag("or", tag("and", NOT_C, A), tag("and", C, B)), 0, "a"),
        (tag("or", tag("and", NOT_C, A), tag("and", C, B)), 1, "b"),
        (tag("and", A, NOT_C), tag("sub", 0.5, 0.5), "a"),
        (tag("and", A, NOT_C), tag("exponential", 0, TIME), "a"),
        (tag("and", A, tag("nand", C, NOT_B)), 0, "a"),
        (tag("or", A, tag("and", NOT_C, NOT_B)), 1, "a"),
        (tag("or", A, tag("and", FALSE, NOT_C)), "<extern-function/>", "a"),
        (tag("and", A, tag("or", '<constant value="1"/>', NOT_B)), 0.3, "a"),
        (tag("xor", A, C), 0, "a"),
        (tag("or", A, C), 0, "ac"),  # it is not negated, so it stays a part
        (tag("imply", TRUE, C), 1, "c"),
        (tag("and", C, tag("nand", FALSE, C)), 1, "c"),
    ],
)
def test_what_flags_and_constants_leave(formula, c, parts):
    assert [*read(model(formula, c=number(c))).components] == [*parts]


@pytest.mark.parametrize(
    "c", [1e-300, 1 - 1e-15, "", tag("exponential", 1e-4, TIME), tag("GLM", 0, 1, 1, TIME), tag("div", 0, 0)]
)
def test_no_other_event_is_a_flag(c):
    with pytest.raises(ValueError, match=r"<not> in .* is a negation"):
        read(model(tag("and", A, NOT_C), c=c and number(c)), mission_time=0)


CHANCES = {"a": 0.1, "b": 0.2, "c": 0.3, "off": 0, "on": 1}
CONNECTIVES = {
    "and": all,
    "or": any,
    "nand": lambda x: not all(x),
    "nor": lambda x: not any(x),
    "xor": lambda x: sum(x) % 2,
    "iff": lambda x: x[0] == x[1],
    "imply": lambda x: x[1] or not x[0],
    'cardinality min="1" max="1"': lambda x: sum(x) == 1,
    'atleast min="2"': lambda x: sum(x) >= 2,
}


def random_formula(rng, depth):
    """Its text, and its truth as a function of the events' states."""
    if not depth or rng.random() < 0.3:
        name = rng.choice([*CHANCES, "off", "on"])
        return tag("or", f'<event name="{name}"/>'), lambda state: state[name]
    kind = rng.choice([*CONNECTIVES, "and", "or"])
    count = 2 if kind in ("iff", "imply") else rng.integers(2, 4)
    texts, truths = zip(*(random_formula(rng, depth - 1) for _ in range(count)), strict=True)
    return f"<{kind}>{''.join(texts)}</{kind.split()[0]}>", lambda x: CONNECTIVES[kind](
        [f(x) for f in truths]
    )


def test_any_formula_is_right_or_refused():
    rng, answered = np.random.default_rng(0), 0
    states = [dict(zip(CHANCES, (*x, 0, 1), strict=True)) for x in itertools.product([0, 1], repeat=3)]
    weights = [math.prod(p if x[name] else 1 - p for name, p in CHANCES.items()) for x in states]
    for _ in range(300):
        formula, truth = random_formula(rng, 2)
        expected = sum(w * truth(x) for w, x in zip(weights, states, strict=True))
        try:
            assert on_demand(read(model(formula, off=number(0), on=number(1)))) == pytest.approx(expected)
            answered += 1
        except ValueError as error:
            assert "is a negation" in str(error) or f"always {'true' if expected else 'false'}" in str(error)
            assert "is a negation" in str(error) or expected == pytest.approx(round(expected))
    assert answered > 60


def group(kind, factors, members="abc", chance=0.2, name="pumps"):
    """A factor is a number, or a level and a number."""
    listed = [
        f'<factor level="{x[0]}">{number(x[1])}</factor>' if isinstance(x, tuple) else tag("factor", x)
        for x in factors
    ]
    body = tag("members", *(f'<basic-event name="{x}"/>' for x in members))
    body += tag("distribution", chance) + tag("factors", *listed)
    return define("CCF-group", name, body, f'model="{kind}"')


def read_group(formula, text, **options):
    return read(model(formula, text, **dict.fromkeys("abc")), **options)


@pytest.mark.parametrize(
    ("kind", "factors", "shares"),
    [
        ("MGL", [0.2, 0.3], [0.8, 0.07, 0.06]),
        ("MGL", [(3, 0.3), (2, 0.2)], [0.8, 0.07, 0.06]),
        ("MGL", [0.2], [0.8, 0.1, 0]),
        ("alpha-factor", [(1, 0.7), 0.2, 0.1], [0.5, 1 / 7, 3 / 14]),
        ("phi-factor", [0.7, 0.2, 0.1], [0.7, 0.2, 0.1]),
        ("beta-factor", [(3, 0.2)], [0.8, 0, 0.2]),
    ],
)
def test_two_of_three_in_a_group(kind, factors, shares):
    one, two, three = 0.2 * np.array(shares)
    at_most_one = (1 - three) * (1 - two) ** 3 * ((1 - one) ** 3 + 3 * one * (1 - one) ** 2)
    tree = read_group(f'<atleast min="2">{A}{B}{C}</atleast>', group(kind, factors))
    assert on_demand(tree) == pytest.approx(1 - at_most_one)


def test_a_member_has_the_causes_that_include_it():
    parts = read_group(B, group("MGL", [0.1, 0.2, 0.3], "abcd")).components
    shares = {"b": 0.9, "pumps (common cause)": 0.006}
    shares |= {f"pumps (common cause of {x})": 0.08 / 3 for x in ("a, b", "b, c", "b, d")}
    shares |= {f"pumps (common cause of {x})": 0.014 / 3 for x in ("a, b, c", "a, b, d", "b, c, d")}
    assert {name: x.parameters["weights"][0] / 0.2 for name, x in parts.items()} == pytest.approx(shares)


def test_a_group_is_read_only_if_the_answer_needs_it():
    for text, formula in (
        (group("MGL", [], "bc"), tag("and", FALSE, B)),
        (group("MGL", [0.1], "bc", 0), NOT_B),
    ):
        tree = read(model(tag("or" if FALSE in formula else "and", A, formula), text, b=None, c=None))
        assert [*tree.components] == ["a"]


BAD_GROUPS = {
    "has the level 4": group("MGL", [0.1, 0.2, 0.3]),
    "has the level 3": group("alpha-factor", [0.9, (3, 0.1)]),
    "has the level 2": group("MGL", [0.1, (2, 0.2)]),
    "has the level 1": group("MGL", [(1, 0.1)]),
    "one or more <factor>": group("MGL", []),
    "has 2 factors": group("beta-factor", [0.1, 0.2]),
    "has the probability 1.5": group("MGL", [1.5]),
    "all 0": group("alpha-factor", [0, 0]),
    "do not add up to 1": group("phi-factor", [0.7, 0.2]),
    "<factor> .* depends on the mission time": group("MGL", [tag("exponential", 1e-4, TIME)]),
    "13 members, over the limit of 12": group("MGL", [0.1], "abcdefghijklm"),
    "over the limit of 50 common causes": group("MGL", [0.1] * 5, "abcdef"),
}


@pytest.mark.parametrize("message", BAD_GROUPS)
def test_a_bad_group_is_refused(message, monkeypatch):
    monkeypatch.setattr(_parts, "MOST_CAUSES", 50)
    with pytest.raises(ValueError, match=rf"part0\.xml.*{message}"):
        read_group(A, BAD_GROUPS[message])
