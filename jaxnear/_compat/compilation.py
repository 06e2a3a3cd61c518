"""Telling an eager call from a traced one, and XLA's options for a shorter first call on CPU.

A solve is a few hundred small kernels, and the time to compile follows their number. Only the outermost `jit`
may choose options, so a call under a transformation keeps the defaults.
"""

import enum
from typing import Any

import jax
import jax.extend.core

# JAX 0.7 has this function in `jax.core`.
_trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or getattr(  # noqa: B009
    jax.core, "get_opaque_trace_state"
)
with jax.core.eval_context():
    _UNTRACED = _trace_state()

# Before JAX 0.11, XLA has two code generators, and the older one compiles in two thirds of the time. Its code
# is as fast for one problem, but up to 40% slower for a batch.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# This takes 40 to 50% of the time to compile a small problem, whose warm call then takes up to twice as long.
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


def is_eager() -> bool:
    """Return whether no transformation encloses the caller. Concrete arguments alone do not show that."""
    return bool(_trace_state() == _UNTRACED)


class Effort(enum.Enum):
    """How much XLA optimises an eager call's program for a CPU."""

    FULL = enum.auto()
    SINGLE = enum.auto()  # for one problem
    SMALL = enum.auto()  # for one that takes about a millisecond

    @property
    def options(self) -> dict[str, Any] | None:
        if self == Effort.FULL:
            return None
        return _OLDER_GENERATOR | (_UNOPTIMISED if self == Effort.SMALL else {})
