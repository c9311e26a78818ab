"""Options, the order of the tests, a cache of compiled programs and a bound on memory.

Every program is compiled as users compile it.
"""

import ctypes
import gc
import mmap
import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")
# Neither changes a program. Tracing makes many objects, and pytest's deep stacks would be copied into each.
gc.set_threshold(200_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_num_cpu_devices", 2)  # only an array that is put on a mesh uses the second
# For the workers, which start after this. A young process compiles a tenth faster on large pages.
os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")

TESTS = Path(__file__).parent
PROCESS = Path("/proc/self")
MOST_MAPS = 25_000  # each compiled kernel holds some memory maps, and Linux allows a process 65,530
MOST_RESIDENT_BYTES = 2.0e9  # leaves 1 GB for the next test, so that a worker stays under 3 GB
MOST_CACHED_BYTES = 2e9  # several runs of every test
# The workers start on these groups, so that the short ones are left to even out the end.
LONGEST_GROUPS = [
    *("_families", "_adapters", "_jax", "_samplers", "test_plain_reference", "_api", "test_dependent"),
    *("test_gradients", "test_generated", "test_never", "test_docs", "test_properties", "test_joint"),
]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the wide sweeps")
    parser.addoption("--only-slow", action="store_true", help="run the wide sweeps alone")
    parser.addoption("--scale", type=int, default=1, help="multiply the cases of the property tests")


def pytest_configure(config):
    """JAX keeps what it compiles in pytest's cache, for the other workers, subprocesses and the next run."""
    if not hasattr(config, "cache"):  # under `-p no:cacheprovider`
        return
    folder = config.cache.mkdir("compiled")
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0}
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    if not hasattr(config, "workerinput"):
        _drop_oldest(folder)


def _drop_oldest(folder):
    """JAX's own bound on the cache reads the whole folder at each write, which takes too long."""
    files, total = sorted(((x.stat().st_mtime, x) for x in folder.iterdir()), reverse=True), 0
    for _, file in files:
        total += file.stat().st_size
        if total > MOST_CACHED_BYTES:
            file.unlink()


def _is_slow(item):
    given = getattr(getattr(item, "callspec", None), "params", {}).values()
    return any(
        not marker.args or any(isinstance(x, str) and x in marker.args for x in given)
        for marker in item.iter_markers("slow")
    )


def _group(item):
    """The tests of a folder share programs. In `_law`, `_rules` and at the top, only those of a file do."""
    folder = item.path.parent
    if item.path.stem == "test_plain_reference":  # it shares none, and is long
        return item.path.stem
    return item.path.stem if folder in (TESTS, TESTS / "_law", TESTS / "_rules") else folder.name


@pytest.hookimpl(wrapper=True)  # some versions of xdist read the groups in this same hook, so go first
def pytest_collection_modifyitems(config, items):
    """One worker runs a whole group, in the order in which it is written."""
    if not config.getoption("--slow"):
        wants_slow = config.getoption("--only-slow")
        config.hook.pytest_deselected(items=[item for item in items if _is_slow(item) != wants_slow])
        items[:] = [item for item in items if _is_slow(item) == wants_slow]
    places = {group: place for place, group in enumerate(LONGEST_GROUPS)}
    items.sort(key=lambda item: places.get(_group(item), len(places)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))
    return (yield)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Both dtypes. float32 runs with x64 off."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def _holds_too_much():
    maps = (PROCESS / "maps").read_bytes().count(b"\n")
    resident_bytes = int((PROCESS / "statm").read_text().split()[1]) * mmap.PAGESIZE
    return maps > MOST_MAPS or resident_bytes > MOST_RESIDENT_BYTES


def _return_freed_memory():
    """glibc keeps the pages that are freed, unless it is asked to give them back."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@pytest.fixture(autouse=True)
def _limit_programs():
    """Tests share compiled programs until those hold too much memory. Only Linux is watched."""
    if not PROCESS.exists() or not _holds_too_much():
        return
    _return_freed_memory()
    if _holds_too_much():
        jax.clear_caches()
        gc.collect()
        _return_freed_memory()
