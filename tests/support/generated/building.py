"""The distributions and arguments that a user would write for a case. Its inputs may be traced or batched."""

from dataclasses import replace

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxtos
from generated import classes
from generated.families import FAMILIES
from generated.marginal import values_of

_NUMPYRO_TRUNCATES = (dist.Normal, dist.Logistic, dist.Laplace, dist.Cauchy)


def _affine(library, base, stretch, shift):
    if library == "tfp":
        return tfb.Shift(shift)(tfb.Scale(stretch)(base))
    if library == "numpyro":
        return dist.TransformedDistribution(base, dist.transforms.AffineTransform(shift, stretch))
    return distrax.Transformed(base, distrax.ScalarAffine(shift, stretch))


def _exp(library, base):
    if library == "tfp":
        return tfb.Exp()(base)
    if library == "numpyro":
        return dist.TransformedDistribution(base, dist.transforms.ExpTransform())
    return distrax.Transformed(base, tfb.Exp())


def _mixture(library, base, share, centre, width):
    other, probs = getattr(FAMILIES["Logistic"], library)(centre, width), jnp.stack([share, 1 - share], -1)
    if library == "tfp":
        return tfd.Mixture(tfd.Categorical(probs=probs), [base, other])
    if library == "numpyro":
        return dist.MixtureGeneral(dist.Categorical(probs), [base, other], support=dist.constraints.real)
    return distrax.MixtureOfTwo(share, base, other)


def _base(part, values):
    family = FAMILIES[part.family]
    parameters = [values[name] for name in family.parameters]
    if part.author.startswith("user"):
        return classes.written_out(part.library, part.family, *parameters, part.author == "user")
    base = getattr(family, part.library)(*parameters)
    return classes.subclassed(base) if part.author == "subclass" else base


def _distribution(part, values):
    if (part.library, part.wrapper) == ("distrax", "mixture") and values["share"].ndim:
        part = replace(part, library="tfp")  # Distrax's mixture takes no batch of weights
    base = _base(part, values)
    match part.wrapper:
        case "affine" | "mirrored":
            return _affine(part.library, base, values["stretch"], values["shift"])
        case "exp":
            return _exp(part.library, base)
        case "mixture":
            return _mixture(part.library, base, values["share"], values["centre"], values["width"])
        case "truncated" if type(base) in _NUMPYRO_TRUNCATES:
            return dist.TruncatedDistribution(base, low=values["start"], high=values["end"])
        case "truncated":
            return jaxtos.OrderStatistic([base], 1, values["start"], values["end"])
    return base


def _entries(part, values, can_group):
    """A part's copies, as one entry where its library has a way to write that."""
    if part.copies == 1 or not can_group or part.library == "scipy" or part.wrapper == "truncated":
        return [_distribution(part, values)] * part.copies
    if part.library == "tfp":
        return [tfd.Sample(_distribution(part, values), part.copies)]
    repeated = {name: jnp.stack([x] * part.copies, -1) for name, x in values.items()}
    vector = _distribution(part, repeated)
    return [vector.to_event(1) if part.library == "numpyro" else distrax.Independent(vector, 1)]


def placed(s):
    """For each position in the call, the component that stands there, as the oracle numbers them."""
    return np.array([j for place in s.order for j, owner in enumerate(s.owners) if owner == place])


def _name(position):
    return "abcde"[position]


def _independent(s, inputs, z=None):
    entries = []
    for place in s.order:
        part, values = s.parts[place], values_of(inputs, place)
        if part.is_moved:
            name, pull = FAMILIES[part.family].moved, values["pull"]
            values[name] = values[name] * (1 + pull * jnp.tanh(z.astype(pull.dtype)))
        entries += _entries(part, values, can_group=not s.has_names)
    if not s.has_names:
        return entries
    return {_name(i): entries[i] for i in reversed(range(len(entries)))}  # the sorted keys give the order


def components(s, inputs):
    if s.factor == "none":
        return _independent(s, inputs)
    if s.factor == "copula":
        return jaxtos.gaussian_copula(_independent(s, inputs), inputs["loadings"][..., placed(s)])
    library, real = s.parts[0].library, np.dtype(s.dtype).type
    if s.factor == "regime":
        factor = getattr(FAMILIES["Bernoulli"], "tfp" if library == "scipy" else library)(inputs["regime"])
    else:
        factor = getattr(FAMILIES["Normal"], library)(real(0), real(1))
    return jaxtos.Dependent(factor, lambda z: _independent(s, inputs, z))


def _rank(s, system):
    if isinstance(system, tuple):
        return jaxtos.Rank(system[0], [_rank(s, member) for member in system[1]])
    position = placed(s).tolist().index(system)
    return _name(position) if s.has_names else position


def arguments(s, inputs):
    """All that follows the components in a call."""
    found = {"low": inputs["low"], "high": inputs["high"]}
    if s.rule == "joint":
        found["ranks"] = s.k
    else:
        found["k"] = _rank(s, s.k) if s.rule == "system" else inputs.get("k", s.k)
    if s.has_where:
        found["where"] = inputs["where"][..., placed(s)]
    if s.index == "position":
        found["index"] = jnp.argmax(inputs["chosen"][..., placed(s)], -1)
    elif s.index == "mask":
        found["index"] = inputs["chosen"][..., placed(s)]
    if s.x64 and s.dtype == "float32":  # SciPy's parts would make it float64
        found["dtype"] = np.float32
    return found


def by_component(s, answer):
    """An answer for each name or position, as a last axis in the oracle's order."""
    array = jnp.stack(jax.tree.leaves(answer), -1) if s.has_names else answer
    return array[..., np.argsort(placed(s))]
