import gc
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from jax._src import compiler

matplotlib.use("Agg")
# Neither changes a program. Tracing makes many objects, and pytest's deep stacks would be copied into each.
gc.set_threshold(200_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the wide sweeps")
    parser.addoption("--scale", type=int, default=1, help="multiply the cases of the property tests")
    parser.addoption(
        "--optimised", action="store_true", help="compile every test as users do, which is slower"
    )


def _is_slow(item):
    given = getattr(getattr(item, "callspec", None), "params", {}).values()
    return any(
        not marker.args or any(isinstance(x, str) and x in marker.args for x in given)
        for marker in item.iter_markers("slow")
    )


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: not item.get_closest_marker("optimised"))
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[*filter(_is_slow, items)])
        items[:] = [item for item in items if not _is_slow(item)]


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Both dtypes. float32 runs with x64 off."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """Turns LLVM's optimiser off, unless a module is marked `optimised`. That saves most of the time."""
    usual = compiler.get_compile_options

    def unoptimised(*arguments, **keywords):
        options = usual(*arguments, **keywords)
        flags = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
        if jax.__version__.startswith("0.10."):  # later versions have no other emitters
            flags["xla_cpu_use_fusion_emitters"] = False
        options.env_option_overrides = [*flags.items()]
        return options

    if request.config.getoption("--optimised") or request.node.get_closest_marker("optimised"):
        jax.clear_caches()  # so that it uses no unoptimised program
        yield
    else:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(compiler, "get_compile_options", unoptimised)
            yield


@pytest.fixture(autouse=True)
def _limit_programs():
    """Tests share programs until there are too many: each holds memory maps, and Linux allows 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
