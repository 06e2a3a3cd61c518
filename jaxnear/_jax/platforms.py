"""A function that is traced when its program is lowered, and so knows the platform that it will run on.

`lax.platform_dependent` traces every branch in advance. For a whole solver, that would double the time of the
trace. The primitive here holds the Python function instead. Its first `count` operands have the types of
its results.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxnear._compat.meshes import is_for_one_device
from jaxnear._compat.settings import enable_x64, pinned_settings
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import Tree

PLATFORMS = "cpu", "gpu", "tpu", "other"
WITH_DOUBLE = {"cpu", "gpu"}  # a TPU only emulates float64, and other accelerators may not have it

_for_platform = Primitive("jaxnear_for_platform")
_for_platform.multiple_results = True


def for_platform(
    function: Callable[[str, Tree, Any], Tree],
    start: Tree,
    operands: Any,
    wants_x64: bool = False,
    effects: frozenset[Any] = frozenset(),
) -> Tree:
    """Return `function(platform, start, operands)`, which has the types of `start`.

    The platform is one of `PLATFORMS`, or "lone cpu" in a program that is sure to stay on one CPU device.
    The function may close over no traced array, have no other `effects`, and is never differentiated. If it
    `wants_x64`, it may use float64 on the platforms that have it, whatever the caller has set.
    """
    start = alike(start, operands)
    leaves, structure = jax.tree.flatten((start, operands))

    def call(platform: str, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(platform, *jax.tree.unflatten(structure, leaves)))

    x64 = _X64(jax.config.read("jax_enable_x64"), wants_x64)
    count = len(jax.tree.leaves(start))
    results = _for_platform.bind(*leaves, call=call, count=count, x64=x64, declared=effects)
    return jax.tree.unflatten(jax.tree.structure(start), results)


def in_double_precision(
    function: Callable[[Tree, Any], Tree], start: Tree, operands: Any, effects: frozenset[Any] = frozenset()
) -> Tree:
    """Return `function(start, operands)`, computed in float64 if the platform has it and rounded back.

    `with jax.enable_x64()` alone would not do: a caller's `vmap` or `scan` traces again after it has ended.
    """

    def run(platform: str, start: Tree, operands: Any) -> Tree:
        can_widen = platform.removeprefix("lone ") in WITH_DOUBLE and jax.config.read("jax_enable_x64")
        given = jax.tree.map(_widened, (start, operands)) if can_widen else (start, operands)
        return jax.tree.map(lambda x, like: x.astype(like.dtype), function(*given), start)

    return for_platform(run, start, operands, True, effects)


def prepared(
    function: Callable[[Any], Tree], like: Any, widens: bool
) -> tuple[Callable[[Any], Tree], Tree, bool]:
    """Return the function, which runs `in_double_precision` if it `widens`, for operands like these.

    Also return zeros of its results' types, and whether it has effects. Lowering reuses the trace made here.
    """
    traced = jax.jit(function)

    def call(operands: Any) -> Tree:
        return traced(jax.tree.map(_widened, operands) if widens else operands)

    like = jax.tree.map(jnp.asarray, like)
    with pinned_settings(), enable_x64(widens or jax.config.read("jax_enable_x64")):
        program, types = jax.make_jaxpr(call, return_shape=True)(like)
    effects = frozenset(program.effects)

    def blank() -> Tree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, _narrowed(x.dtype) if widens else x.dtype), types)

    def widely(operands: Any) -> Tree:
        return in_double_precision(lambda _, operands: traced(operands), blank(), operands, effects)

    return widely if widens else traced, blank(), bool(effects)


def _widened(x: Array) -> Array:
    return x.astype(jnp.promote_types(x.dtype, jnp.float64)) if jnp.issubdtype(x.dtype, jnp.inexact) else x


def _narrowed(dtype: jnp.dtype) -> jnp.dtype:
    with enable_x64(False):
        return jax.dtypes.canonicalize_dtype(dtype)


class _X64(NamedTuple):
    """Whether the caller had float64 enabled, and whether the function would like it to be."""

    is_on: bool
    is_wanted: bool

    @contextlib.contextmanager
    def settings(self, platform: str) -> Iterator[None]:
        with pinned_settings(), enable_x64(self.is_on or (self.is_wanted and platform in WITH_DOUBLE)):
            yield


@_for_platform.def_effectful_abstract_eval
def _types(*operands: Any, count: int, declared: frozenset[Any], **_: Any) -> tuple[list[Any], set[Any]]:
    return list(operands[:count]), set(declared)


@_for_platform.def_impl
def _without_jit(*operands: Array, call: Any, x64: _X64, **_: Any) -> list[Array]:
    platform = backend if (backend := jax.default_backend()) in PLATFORMS else "other"
    with x64.settings(platform):
        return call(platform, *operands)


def _batched(operands: Any, axes: Any, call: Any, count: int, **others: Any) -> Any:
    starts = jax.vmap(lambda *operands: operands[:count], tuple(axes))(*operands)
    in_axes = (0,) * count + tuple(axes[count:])

    def mapped(platform: str, *operands: Array) -> list[Array]:
        return jax.vmap(functools.partial(call, platform), in_axes)(*operands)

    return _for_platform.bind(*starts, *operands[count:], call=mapped, count=count, **others), [0] * count


def _lowered(platform: str, context: Any, *operands: Any, call: Any, x64: _X64, **_: Any) -> Any:
    # In an export for several platforms or any size of batch, every function takes the platform's index or
    # that size as an argument. Its width follows the setting, which therefore cannot change within the
    # program.
    x64 = x64._replace(is_wanted=x64.is_wanted and not context.dim_var_values)
    with x64.settings(platform):  # around the lowering too, since some of JAX's rules trace
        platform = "lone cpu" if platform == "cpu" and is_for_one_device(context) else platform
        return mlir.lower_fun(functools.partial(call, platform), multiple_results=True)(context, *operands)


batching.primitive_batchers[_for_platform] = _batched
for _name in PLATFORMS:
    _rule: Any = functools.partial(_lowered, _name)
    mlir.register_lowering(_for_platform, _rule, platform=None if _name == "other" else _name)
