"""Exact draws of bounded order statistics in JAX."""

import importlib
from types import ModuleType

from jaxtos import classic, geometry
from jaxtos._api.diagnose import diagnose
from jaxtos._api.empirical import Empirical
from jaxtos._api.expectation import expectation
from jaxtos._api.joint import JointOrderStatistics
from jaxtos._api.log_mass import log_mass
from jaxtos._api.order_statistic import OrderStatistic
from jaxtos._api.plain_reference import plain_reference
from jaxtos._api.sample import sample
from jaxtos._api.sample_components import sample_components
from jaxtos._api.sample_sorted import sample_sorted
from jaxtos._api.tabulate import QuantileTable, tabulate
from jaxtos._api.transform import region_table, transform
from jaxtos._inputs.dependent import Dependent, gaussian_copula
from jaxtos._inputs.rank import Rank
from jaxtos._samplers.draws import Draws

__all__ = [
    "Dependent",
    "Draws",
    "Empirical",
    "JointOrderStatistics",
    "OrderStatistic",
    "QuantileTable",
    "Rank",
    "classic",
    "diagnose",
    "expectation",
    "gaussian_copula",
    "geometry",
    "log_mass",
    "plain_reference",
    "region_table",
    "sample",
    "sample_components",
    "sample_sorted",
    "tabulate",
    "transform",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("numpyro", "openpsa"):  # imported on first use: NumPyro is optional, and few read fault trees
        return importlib.import_module(f"jaxtos.{name}")
    raise AttributeError(f"module 'jaxtos' has no attribute {name!r}")
