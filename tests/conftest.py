import os
from importlib.metadata import version

import pytest


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the wide sweeps")
    parser.addoption(
        "--optimised", action="store_true", help="compile as XLA does by default, which is slower"
    )


def pytest_configure(config):
    # The suite compiles a thousand small programs. Unoptimised, that is several times quicker.
    if not config.getoption("--optimised"):
        flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
        if version("jaxlib").startswith("0.10."):  # later versions abort on this flag
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags)


def _is_slow(item):
    given = getattr(getattr(item, "callspec", None), "params", {}).values()
    return any(
        not marker.args or any(isinstance(x, str) and x in marker.args for x in given)
        for marker in item.iter_markers("slow")
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[*filter(_is_slow, items)])
        items[:] = [item for item in items if not _is_slow(item)]


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Both dtypes. float32 runs with x64 off."""
    import jax
    import numpy as np

    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    import jax

    jax.clear_caches()  # each holds memory maps, of which a process has a limited number
