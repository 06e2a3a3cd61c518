"""A shorter first call for a single problem on CPU.

A solve is a few hundred small kernels. Before JAX 0.11, XLA has two code generators for them, and the older
one compiles in two thirds of the time. Its code is as fast for one problem, but up to 40% slower for a batch.
Only the outermost `jit` may choose, so a call under a transformation keeps the default.
"""

from typing import Any

import jax

QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_HAS_OLDER_GENERATOR = jax.__version_info__ < (0, 11)


def can_compile_quickly() -> bool:
    if not _HAS_OLDER_GENERATOR:
        return False
    # Private, but only read in releases that are already out.
    return jax._src.core.trace_state_clean() and jax.default_backend() == "cpu"
