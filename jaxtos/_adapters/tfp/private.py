"""TFP's JAX substrate, and every private name of it that is used. A test checks what is assumed of each."""

import functools
import warnings
from typing import Any

try:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # TFP uses names that JAX is retiring
        from tensorflow_probability.substrates import jax as tfp

        tfb, tfd, tfp_random = tfp.bijectors, tfp.distributions, tfp.random
        _ = tfb.Bijector, tfd.Distribution  # the modules are lazy
except Exception as error:
    raise ImportError(
        f"jaxtos cannot import TensorFlow Probability's JAX substrate ({type(error).__name__}: {error}). "
        "The release `tensorflow-probability` does not work with this JAX; `tfp-nightly` does. Run:\n"
        "    pip uninstall -y tensorflow-probability tfp-nightly\n"
        "    pip install tfp-nightly"
    ) from error

_BOOKKEEPING = {"_parameter_properties", "_abc_impl", "_type_spec", "_convert_variables_to_tensors"}


def implements(cls: type, quantity: str) -> bool:
    """Returns whether a class has its own form of a quantity or of its log, and not TFP's fallback."""
    return _overrides(cls, f"_{quantity}", f"_log_{quantity}")


def _overrides(cls: type, *names: str) -> bool:
    return any(getattr(cls, name, None) is not getattr(tfd.Distribution, name, None) for name in names)


def describe(thing: Any) -> dict[Any, Any]:
    """Returns the functions that a distribution or bijector has of its own, by their names in `Functions`."""
    if isinstance(thing, tfb.Bijector):
        log_slope = functools.partial(thing.inverse_log_det_jacobian, event_ndims=0)
        return {"forward": thing.forward, "inverse": thing.inverse, "log_inverse_slope": log_slope}

    def onto_support(x: Any) -> Any:
        if (bijector := thing.experimental_default_event_space_bijector()) is None:
            raise NotImplementedError
        return bijector.forward(x)

    forms = {
        "cdf": {"cdf": thing.cdf, "log_cdf": thing.log_cdf, "forward": onto_support},
        "survival_function": {"log_sf": thing.log_survival_function},
        "prob": {"log_density": thing.log_prob},
    }
    found = {name: f for x in forms if implements(type(thing), x) for name, f in forms[x].items()}
    if not _overrides(type(thing), "_log_cdf", "log_cdf"):  # then the cdf is evaluated once, for both tails
        found.pop("log_cdf", None)
    return found


def has_law_of(cls: type, public: type) -> bool:
    """Returns whether `cls` is `public`, or a user's subclass that changes no formula of it.

    TFP itself puts a private base class in place of `public` when a part is not a pytree.
    """
    if cls is public or is_tfps_own(cls) or not issubclass(cls, public):
        return cls is public or (cls.__name__ == f"_{public.__name__}" and issubclass(public, cls))
    added = {name for base in cls.__mro__ if base not in public.__mro__ for name in vars(base)}
    changed = {name for name in added if hasattr(public, name) and not name.startswith("__")}
    # TFP's metaclass copies the public methods into every subclass, to extend their docstrings.
    changed = {name for name in changed if _code(cls, name) is not _code(public, name)}
    return changed <= _BOOKKEEPING


def _code(cls: type, name: str) -> Any:
    return getattr(getattr(cls, name), "__code__", getattr(cls, name))


def is_tfps_own(cls: type) -> bool:
    return cls.__module__.startswith("tensorflow_probability.")


def is_marked_discrete(cls: type) -> bool:
    return any(base.__name__ == "DiscreteDistributionMixin" for base in cls.__mro__)


def value_of(parameter: Any) -> Any:
    """Returns the value of a `tfp.util.DeferredTensor`, and any other parameter unchanged."""
    return parameter._value() if hasattr(parameter, "pretransformed_input") else parameter
