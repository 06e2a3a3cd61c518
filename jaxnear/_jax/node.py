"""Immutable records that are pytrees."""

import dataclasses
import functools
import json
from typing import Any, Self, dataclass_transform

import jax
import jax.export

from jaxnear._jax.pickling import PubliclyPickled


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the program and not of its data."""
    return dataclasses.field(default=default, metadata={"static": True})


def drop_unused(node: "Node", name: str) -> None:
    """Leave a last field out of the pytree if it is `None`, which is then read from the class.

    A field that is added to a public class needs this, so that the structures which users stored still match.
    """
    if getattr(node, name) is None:
        del vars(node)[name]


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Node(metaclass=PubliclyPickled):
    """Base of frozen dataclasses whose fields are pytree children unless declared `static`.

    `jax.tree_util.register_dataclass` would rebuild a node through its constructor, and so run a
    constraint's checks on tracers, tangents and the placeholders of `vmap`.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)

        @functools.cache  # on first use, since cloudpickle makes a class first and gives it its fields later
        def names() -> tuple[tuple[str, ...], tuple[str, ...]]:
            fields = dataclasses.fields(cls)  # type: ignore[arg-type]
            fixed = tuple(field.name for field in fields if field.metadata.get("static"))
            return fixed, tuple(field.name for field in fields if field.name not in fixed)

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            values, (fixed, data) = vars(node), names()
            return [values[name] for name in data if name in values], tuple([values[name] for name in fixed])

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, settings = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, names()[1]), children, strict=False)), settings

        def unflatten(settings: tuple[Any, ...], children: Any) -> Node:
            node, (fixed, data) = object.__new__(cls), names()
            vars(node).update(zip(fixed + data, (*settings, *children), strict=False))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, without the constructor's checks."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def register_for_export(cls: type[Node]) -> None:
    """Let `jax.export` serialise a class whose static fields are plain numbers. Stored programs name it."""
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxnear.{cls.__name__}",
        serialize_auxdata=lambda settings: json.dumps(settings).encode(),
        deserialize_auxdata=lambda text: tuple(json.loads(text)),
    )
