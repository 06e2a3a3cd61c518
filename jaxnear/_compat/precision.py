"""Computing in float64 for a while, whatever the caller has set."""

import contextlib
from collections.abc import Iterator

import jax
import jax.experimental


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Enable x64, on the CPU if the accelerator is a TPU, which has no float64 hardware."""
    enable_x64 = getattr(jax if hasattr(jax, "enable_x64") else jax.experimental, "enable_x64")  # noqa: B009
    with contextlib.ExitStack() as stack:
        stack.enter_context(enable_x64(True))
        if jax.default_backend() == "tpu":
            stack.enter_context(jax.default_device("cpu"))
        yield
