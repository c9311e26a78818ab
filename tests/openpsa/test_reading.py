"""Open-PSA files. What they mean is checked by enumeration, in NumPy, from what `read` returns."""

import gzip
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from openpsa.documents import FALSE, TIME, TRUE, A, B, C, define, model, number, on_demand, read, tag
from scipy import stats

import jaxtos
from jaxtos import Rank
from jaxtos.openpsa import _elements

SAMPLE = (Path(__file__).parents[2] / "examples/cooling.xml").read_text()


def group(life, factor=None, kind="beta-factor"):
    factor = factor or f"<factor>{number(0.25)}</factor>"
    body = f"<members>{A}{B}</members><distribution>{life}</distribution>{factor}"
    return define("CCF-group", "pumps", body, f'model="{kind}"')


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (f"<and>{A}<or>{B}{C}</or></and>", 0.1 * 0.44),
        (f'<atleast min="2">{A}{B}{C}</atleast>', 0.098),
        (f'<atleast min="2">{A}{TRUE}{B}{FALSE}</atleast>', 0.28),
        (f'<cardinality min="2" max="3">{A}{B}{C}</cardinality>', 0.098),
        ('<event name="b"/>', 0.2),
        ('<event name="plant.top2" type="gate"/>', 0.3),
        (f'<or><and><house-event name="on"/>{A}</and><and><house-event name="unset"/>{B}</and></or>', 0.1),
        (f'<and><not><event name="unset"/></not>{A}</and>', 0.1),
        (f"<and><nor>{FALSE}{FALSE}</nor><nand>{FALSE}{B}</nand><imply>{TRUE}{A}</imply></and>", 0.1),
        (
            f"<or><xor>{TRUE}{TRUE}</xor><iff>{TRUE}{FALSE}</iff><and><xor>{TRUE}{FALSE}</xor>{A}</and></or>",
            0.1,
        ),
    ],
)
def test_formulas(formula, expected):
    more = define("house-event", "on", TRUE) + define("house-event", "unset") + define("gate", "top2", C)
    assert on_demand(read(model(formula, more), top="top")) == pytest.approx(expected)


def test_two_gates_that_are_alike_have_a_vote_each():
    more = "".join(define("gate", name, tag("or", A, B)) for name in "gh")
    tree = read(model(f'<atleast min="2"><gate name="g"/><gate name="h"/>{C}</atleast>', more))
    assert on_demand(tree) == pytest.approx(0.28)


def test_what_is_folded_away_or_not_under_the_top_is_left_out():
    gates = {
        "off": f'<and>{FALSE}<gate name="lost"/></and>',
        "lost": f"<or>{B}{C}</or>",
        "kept": A,
        "other": f"<not>{A}</not>",
    }
    more = "".join(define("gate", *x) for x in gates.items())
    tree = read(
        model('<or><gate name="off"/><gate name="kept"/></or>', more, c="<GLM/>"), top="top", mission_time=5
    )
    assert tree.gates == {"top": tree.top, "kept": Rank(1, ["a"])} and [*tree.components] == ["a"]
    assert tree.mission_time == 5


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (f'<div><parameter name="p" unit="demands"/><int value="4"/>{number("+.5E1")}</div>', 0.15),
        (f"<sub>{number(1)}<exp><neg>{number(2)}</neg></exp>{number(0.5)}</sub>", 0.5 - np.exp(-2)),
        (
            f"<mul><pow>{number(2, -3)}</pow><mod>{number(7, 4)}</mod><mean>{number(0, 1)}</mean></mul>",
            0.1875,
        ),
        (f'<min><pi/><max><log10>{number(2)}</log10><bool value="false"/></max></min>', np.log10(2)),
        (f"<exponential>{number(0.01, 24)}</exponential>", stats.expon.cdf(0.24)),
        (f"<Weibull>{number(90, 2.5, 10, 50)}</Weibull>", stats.weibull_min.cdf(50, 2.5, 10, 90)),
        (f"<Weibull>{number(90, 2.5, 10, 5)}</Weibull>", 0),
        (f"<exponential>{number(0)}{TIME}</exponential>", 0),
    ],
)
def test_expressions(expression, expected):
    three = define("parameter", "p", f"<add>{number(1, 2)}</add>", 'unit="demands"')
    assert on_demand(read(model(A, three, a=expression))) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_lifetimes_common_causes_and_their_gradient():
    wear = f'<Weibull>{number(90, 2.5, 10)}<parameter name="t"/></Weibull>'
    more = group(wear) + define("parameter", "t", TIME)
    formula = f'<or><and>{A}{B}</and>{C}<event name="d"/></or>'
    tree = read(
        model(
            formula, more, a="", b=None, c=f"<exponential>{number(0.01)}{TIME}</exponential>", d=number(0.1)
        )
    )
    hours = np.array([0, 5, 50, 1e4])

    def risk(parts):
        return (found := jax.numpy.exp(jaxtos.log_mass(parts, tree.top, high=hours)))[2], found

    slopes, found = jax.jit(jax.grad(risk, has_aux=True))(tree.components)
    q = stats.weibull_min.cdf(hours, 2.5, 10, 90)
    survival = (1 - (0.75 * q) ** 2) * (1 - 0.25 * q) * np.exp(-0.01 * hours) * 0.9
    np.testing.assert_allclose(found, 1 - survival, 1e-10)
    np.testing.assert_allclose(jax.tree.leaves(slopes["c"]), 50 * survival[2], 1e-10)
    np.testing.assert_allclose(
        slopes["d"].parameters["weights"] @ np.array([1, -1]), survival[2] / 0.9, 1e-10
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))


def test_a_group_of_constants():
    listed = f'<factors><factor level="2">{number(0.25)}</factor></factors>'
    tree = read(model(f"<and>{A}{B}</and>", group(number(0.2), listed), a=None, b=None))
    assert [*tree.components] == ["a", "b", "pumps (common cause)"]
    assert on_demand(tree) == pytest.approx(0.05 + 0.95 * 0.15**2)


def test_roles_paths_and_several_files():
    def train(name, chance):
        own = define("gate", "down", f"<or>{A}{C}</or>") + define("basic-event", "a", number(chance))
        shown = define("gate", f"{name}-down", '<gate name="down"/>', 'role="public"')
        return define("component", name, own + shown, 'role="private"')

    logic = model(
        f'<and><gate name="left.down"/><gate name="right-down"/>{A}</and>',
        train("left", 0.4) + train("right", 0.5),
        c=None,
    )
    data = f"<opsa-mef><model-data>{define('basic-event', 'c', number(0.3))}</model-data></opsa-mef>"
    tree = read(data, logic, top="top")
    assert [*tree.components] == ["a", "c", "plant.left.a", "plant.right.a"]
    assert on_demand(tree) == pytest.approx(0.1 * (0.3 + 0.7 * 0.4 * 0.5))
    assert on_demand(read(logic, data, top="plant.right.down")) == pytest.approx(0.65)


def summary(tree):
    return tree.gates, {
        name: [x.tolist() for x in jax.tree.leaves(part)] for name, part in tree.components.items()
    }


def declared(encoding):
    return SAMPLE.replace("UTF-8", encoding).replace("valve", "válvula")


BARE = declared("UTF-8").partition("\n")[2]
SAVED = {
    **{
        x: declared(x).encode(x)
        for x in ("utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252", "gb18030", "cp037")
    },
    "a byte order mark": declared("ISO-8859-1").encode("utf-8-sig"),
    "a stale declaration": declared("UTF-16").encode(),
    "a stale Western one": declared("ISO-8859-1").encode(),
    "a tool's own attributes": BARE.replace("<define-gate ", '<define-gate id="7" x:name="A" x:role="B" '),
    "no declaration": BARE.encode("utf-16-le"),
    "a label in another encoding": declared("UTF-8").encode().replace(b"standby", b"r\xe9serve"),
    "CRLF and blank lines": "\r\n " + declared("UTF-8").replace("\n", "\r\n\r\n") + "\x1a",
    "CR and no-break spaces": BARE.replace("\n ", "\r\xa0").replace("\xa0 <", " <"),
    "a namespace": BARE.replace("<opsa-mef>", '<opsa-mef xmlns="urn:example:mef">'),
    "a prefix": re.sub(r"<(/?)(?=\w)", r"<\1m:", BARE).replace("mef>", 'mef xmlns:m="urn:example:mef">', 1),
    "other quotes and spaces": re.sub(r'="([^"]*)"', r" = ' \1 '", BARE).replace("á", "&#225;"),
    "a document type": '<!DOCTYPE opsa-mef SYSTEM "absent.dtd"><!-- &x; --><?editor a?>' + BARE,
    "notes": BARE.replace(
        "</label>", '<![CDATA[<&>]]>&amp;</label><attributes><attribute name="x"/></attributes>'
    ),
    "an event tree": BARE.replace(
        "<model-data>", define("event-tree", "leak", "<initial-state/>") + "<model-data>"
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_gives_the_same_tree(way):
    assert summary(read(SAVED[way])) == summary(read(BARE)) and "válvula" in read(BARE).components


LOOP = define("gate", "g", f'<or>{A}<gate name="h"/></or>') + define("gate", "h", '<gate name="g"/>')
NO_MEMBERS = {"a": None, "b": None}
BAD = {
    r'<not> in <define-gate name="top"> is a negation': model(f"<and>{B}<not>{A}</not></and>"),
    "<xor> in .* is a negation": model(f"<xor>{A}{B}</xor>"),
    "<cardinality> in .* is a negation": model(f'<cardinality min="1" max="1">{A}{B}</cardinality>'),
    "depends on itself: g -> h -> g": model(more=LOOP),
    "depends on itself: p -> p": model(
        more=define("parameter", "p", '<parameter name="p"/>'), a='<parameter name="p"/>'
    ),
    'line 2: <basic-event name="b"> in .* is not defined': model(b=None),
    '"x"> in .* is not defined': model(
        '<gate name="x"/>', define("component", "k", define("gate", "x", A), 'role="private"')
    ),
    "<constant> in .* has 1 elements": model(
        more=define("house-event", "h", TRUE.replace("/>", "><or/></constant>"))
    ),
    "has the attribute value": model(more=define("house-event", "h", "", 'value="true"')),
    "has 0 <members>": model(more=group(number(0.1)).replace("members>", "member>")),
    '"k.a"> in .* is not defined': model(more=group(number(0.1)).replace('"a"', '"k.a"')),
    "is in its <atleast> twice": model(f'<atleast min="2">{A}{A}{B}</atleast>'),
    "lies in <label>": model(f"<or>{A}<label>{B}</label></or>"),
    '<define-component name="k"> is defined twice': model(more=2 * define("component", "k")),
    "mixes hours with years, and no unit is converted": model(
        more=define("parameter", "p", number(0.1), 'unit="hours-1"'),
        a='<exponential><parameter name="p"/><system-mission-time unit="years"/></exponential>',
    ),
    "is compressed": gzip.compress(model().encode()),
    "is of another kind": model('<gate name="a"/>'),
    '"a"> is defined twice: also by <define-gate name="a"> in .*, line 3': model(more=define("gate", "a", B)),
    '"a"> in .* is defined twice': model(more=group(number(0.1))),
    "has 2 top gates.*top, spare": model(more=define("gate", "spare", A)),
    "has no <define-gate>": "<opsa-mef/>",
    "is always true": model(f"<or>{A}{TRUE}</or>"),
    'min="3"': model(f'<atleast min="3">{A}{B}</atleast>'),
    "<or> in .* has 0 elements": model("<or/>"),
    "has 2 elements in it, and must have 1": model(A + B),
    "has the attribute negated": model('<basic-event name="a" negated="true"/>'),
    "<inhibit> in .* is not a formula": model(f"<inhibit>{A}</inhibit>"),
    "holds the text '0.1'": model(a="0.1"),
    '"a"> has no probability': model(a=""),
    "has the probability 1.5": model(a=number(1.5)),
    'value="0,1"': model(a=number("0,1")),
    'value="NaN"': model(a=number("NaN")),
    "float32 cannot hold": model(a=number(1e-50)),
    "<div> in .* has no finite value": model(a=f"<div>{number(1, 0)}</div>"),
    "has the rate -1": model(a=f"<exponential>{number(-1)}{TIME}</exponential>"),
    '"a"> depends on the mission time.*at_mission_time=True': model(a=tag("mul", 1e-6, TIME)),
    "<extern-function> in .* is not a supported": model(a=tag("extern-function", 0.1)),
    "sequences are not read": f"<opsa-mef>{define('event-tree', 'leak', '<initial-state/>')}</opsa-mef>",
    'unit="years"': model(
        more=define("parameter", "p", number(0.1), 'unit="hours"'), a='<parameter name="p" unit="years"/>'
    ),
    'model="BFR"': model(more=group(number(0.1), kind="BFR"), **NO_MEMBERS),
    'role="secret"': model(more=define("component", "k", "", 'role="secret"')),
    "<include> in .* is not followed": model(more='<include file="other.xml"/>'),
    "<define-substitution .* is not supported": model(more=define("substitution", "s")),
    "<define-alignment .* is not supported": model().replace(
        "<model-data>", define("alignment", "s") + "<model-data>"
    ),
    "the entity p is not expanded": '<!DOCTYPE opsa-mef [<!ENTITY p "0.1">]>' + model(a=number("&p;")),
    "the entity digit is not expanded": '<!DOCTYPE opsa-mef SYSTEM "absent.dtd">'
    + model(a=number("0.&digit;1")),
    "the XML in <model-data> is not well formed": model()[:-20],
    "is not an Open-PSA model": "<html>text</html>",
    "unknown encoding 'punycode'": declared("punycode"),
    "name that is not in the declared encoding": declared("UTF-8").encode("latin-1"),
    "nested over the limit": model("<or>" * 30_000 + A + "</or>" * 30_000),
    "over 100 containers": model(more='<define-component name="k">' * 200 + "</define-component>" * 200),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_refused_with_its_name_the_element_and_the_cause(message):
    with pytest.raises(ValueError, match=rf"part0\.xml.*{message}"):
        read(BAD[message])


def test_bad_arguments_and_limits(tmp_path, monkeypatch):
    for call, message in [
        (lambda: read(model(), top="nothing"), "no gate top='nothing'.*one of: top"),
        (lambda: read(model(), top=1), "not a string"),
        (lambda: read(model(), mission_time=np.nan), "not a time"),
        (lambda: read(model(), at_mission_time=24.0), "not a boolean"),
        (lambda: read(model(), shape=5), "no key"),
        (lambda: read(model(), key=0), "not one PRNG key"),
        (lambda: jax.eval_shape(lambda key: read(model(), key=key), jax.random.key(0)), "key is traced"),
        (lambda: jaxtos.openpsa.read(tmp_path), "is a folder"),
        (lambda: jaxtos.openpsa.read([]), "empty"),
        (lambda: jaxtos.openpsa.read(["a.xml"] * 2), "Pass it once"),
        (lambda: jaxtos.openpsa.read(3), "not a path"),
        (lambda: jaxtos.openpsa.read(["a.xml"] * 10_001), "over the limit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    for limit, value in (
        ("MOST_ELEMENTS", len(re.findall("<[a-z]", model()))),
        ("MOST_BYTES", len(model()) + 5),
    ):
        monkeypatch.setattr(_elements, limit, value)
        with pytest.raises(ValueError, match=rf"part1\.xml.* takes the model over the limit of {value}"):
            read(model(), "<opsa-mef/>")
    monkeypatch.undo()
    monkeypatch.setattr(_elements, "MOST_ELEMENTS", 100)
    with pytest.raises(ValueError, match="over the limit of 100 elements"):
        read(model(more=100 * "<label/>"))


def test_long_chains_meet_no_recursion_limit():
    n = 10_000
    gates = "".join(define("gate", f"g{i}", f'<or>{A}<gate name="g{i + 1}"/></or>') for i in range(n))
    gates += define("gate", f"g{n}", "<and>" * n + B + "</and>" * n)
    numbers = "".join(define("parameter", f"p{i}", f'<parameter name="p{i + 1}"/>') for i in range(n))
    numbers += define("parameter", f"p{n}", number(0.5))
    tree = read(model('<gate name="g0"/>', gates + numbers, b='<parameter name="p0"/>'))
    assert len(tree.gates) == n + 2
    assert jaxtos.log_mass(tree.components, tree.top, high=1.0) == pytest.approx(np.log(0.55), rel=1e-5)
