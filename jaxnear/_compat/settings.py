"""The settings that jaxnear traces with, also in rules that JAX calls after a solve has returned."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.experimental

enable_x64 = getattr(jax if hasattr(jax, "enable_x64") else jax.experimental, "enable_x64")  # noqa: B009


@contextlib.contextmanager
def pinned_settings() -> Iterator[None]:
    """Trace with full-precision products and standard promotion, whatever the caller has set.

    A derivative, batching or lowering rule is traced after the function that it belongs to has returned, so
    each rule needs this too.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def with_batching_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, which under `vmap` becomes `rule(size, is_batched, *arguments)`.

    Every result of the rule has the batch as its first axis.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    @pinned_settings()
    def _(size: int, is_batched: Any, *arguments: Any) -> Any:
        result = rule(size, is_batched, *arguments)
        return result, jax.tree.map(lambda _: True, result)

    return batched


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Enable x64. A TPU only emulates float64, so its work goes to the CPU if JAX has one."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(enable_x64(True))
        if jax.default_backend() == "tpu":
            with contextlib.suppress(RuntimeError):  # there is no CPU backend with JAX_PLATFORMS=tpu
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
