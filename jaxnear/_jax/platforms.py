"""A function that is traced when its program is lowered, and so knows the platform that it will run on.

`lax.platform_dependent` traces every branch in advance. For a whole solver, that would double the time of the
trace. The primitive here holds the Python function instead. Its first `count` operands have the types of
its results.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxnear._compat.settings import enable_x64, pinned_settings
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import Tree

PLATFORMS = "cpu", "tpu", "gpu"  # any other accelerator counts as a GPU
_for_platform = Primitive("jaxnear_for_platform")
_for_platform.multiple_results = True


def for_platform(function: Callable[[str, Tree, Any], Tree], start: Tree, operands: Any) -> Tree:
    """Return `function(platform, start, operands)`, which has the types of `start`.

    The function may close over no traced array, have no effect, and is never differentiated.
    """
    start = alike(start, operands)
    leaves, structure = jax.tree.flatten((start, operands))
    has_x64 = jax.config.read("jax_enable_x64")

    def call(platform: str, *leaves: Array) -> list[Array]:
        with pinned_settings(), enable_x64(has_x64):
            return jax.tree.leaves(function(platform, *jax.tree.unflatten(structure, leaves)))

    results = _for_platform.bind(*leaves, call=call, count=len(jax.tree.leaves(start)))
    return jax.tree.unflatten(jax.tree.structure(start), results)


@_for_platform.def_abstract_eval
def _types(*operands: Any, call: Any, count: int) -> list[Any]:
    return list(operands[:count])


@_for_platform.def_impl
def _without_jit(*operands: Array, call: Any, count: int) -> list[Array]:
    return call(backend if (backend := jax.default_backend()) in PLATFORMS else "gpu", *operands)


def _batched(operands: Any, axes: Any, call: Any, count: int) -> Any:
    starts = jax.vmap(lambda *operands: operands[:count], tuple(axes))(*operands)
    in_axes = (0,) * count + tuple(axes[count:])

    def mapped(platform: str, *operands: Array) -> list[Array]:
        return jax.vmap(functools.partial(call, platform), in_axes)(*operands)

    return _for_platform.bind(*starts, *operands[count:], call=mapped, count=count), [0] * count


def _lowered(platform: str, *operands: Array, call: Any, count: int) -> list[Array]:
    return call(platform, *operands)


batching.primitive_batchers[_for_platform] = _batched
for _name in PLATFORMS:
    _rule = mlir.lower_fun(functools.partial(_lowered, _name), multiple_results=True)
    mlir.register_lowering(_for_platform, _rule, platform=None if _name == "gpu" else _name)
