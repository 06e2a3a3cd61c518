"""Tests run in float64 on four virtual CPU devices. Those that need JAX's default ask for `float32`."""

import gc
import os

from benchmarks.compilation import quick_environment

os.environ.update(quick_environment() | dict(os.environ))

import jax
import pytest

from tests.catalogue import SETS

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)  # tracing makes many objects, and few of them are garbage


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def _group(item):
    """Most of the time is compilation, so the tests of one set run together, and share their programs."""
    name = getattr(getattr(item, "callspec", None), "params", {}).get("name")
    return name if name in SETS else item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=_group)
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))


def pytest_runtest_teardown(item, nextitem):
    """Each compiled program holds memory maps, and a process may have only so many."""
    if nextitem is not None and _group(nextitem) != _group(item):
        jax.clear_caches()
