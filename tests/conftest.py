"""Tests run in float64 on four virtual CPU devices. Those that need JAX's default ask for `float32`."""

import gc
import os

from benchmarks.compilation import quick_environment

os.environ.update(quick_environment() | dict(os.environ))

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)  # tracing makes many objects, and few of them are garbage


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
