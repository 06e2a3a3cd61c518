"""Keeping a derivative rule through a differentiated `scan`.

Before 0.12, JAX inlines `custom_jvp` calls when it hoists constants out of one. The rule is lost, and a
Hessian through the scan is silently wrong. There, a primitive that hoisting cannot look into carries the
call. Its first `count` operands are its results.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_LOSES_RULES = jax.__version_info__ < (0, 12)
_seal = Primitive("jaxnear_sealed")


def partial_jvp(function: Callable[[Any], Any], point: Any, direction: Any) -> Any:
    """Like `jax.jvp`, which takes no symbolic zeros. Nothing is spent on the leaves that have one."""
    structure: Any
    leaves, structure = jax.tree.flatten(point)
    moving = {
        index: tangent
        for index, tangent in enumerate(structure.flatten_up_to(direction))
        if not isinstance(tangent, SymbolicZero | ad.Zero) and tangent.dtype != jax.dtypes.float0
    }

    def partly(values: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(partly, ({index: leaves[index] for index in moving},), (moving,))


def sealed(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call a `custom_jvp` function that returns its first argument."""
    if not _LOSES_RULES:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    result = jax.tree.structure(arguments[0])

    def call(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(
        result, _seal.bind(*leaves, call=call, count=len(jax.tree.leaves(arguments[0])))
    )


def _leading(*operands: Any, call: Any, count: int) -> list[Any]:
    return list(operands[:count])


def _seal_vmap(operands: Any, axes: Any, call: Any, count: int) -> Any:
    results = jax.vmap(lambda *operands: operands[:count], tuple(axes))(*operands)
    mapped = jax.vmap(call, (0,) * count + tuple(axes[count:]))
    return _seal.bind(*results, *operands[count:], call=mapped, count=count), [0] * count


if _LOSES_RULES:
    _seal.multiple_results = True
    _seal.def_impl(_leading)
    _seal.def_abstract_eval(_leading)
    mlir.register_lowering(_seal, lambda _, *operands, **params: _leading(*operands, **params))
    batching.primitive_batchers[_seal] = _seal_vmap
    ad.primitive_jvps[_seal] = lambda x, dx, call, count: partial_jvp(lambda x: call(*x), list(x), list(dx))
