"""Compiled programs that are released with the user's functions that they were traced from.

`jit` keeps its static arguments alive, and a `Partial`'s function is one. A loop that makes a new lambda for
each call would keep every program, until the process had no memory maps left. So `jit` sees such a function
only through a weak reference, and each combination of functions has a `jit` of its own to be dropped.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
from jax.tree_util import Partial

from jaxnear._jax.numerics import Tree

Program = TypeVar("Program")


class WeakFunction:
    """Calls a function or a bound method without keeping it alive. It equals another for the same one."""

    def __init__(self, function: Any) -> None:
        is_method = inspect.ismethod(function)
        self.method: Any = function.__func__ if is_method else None
        owner = function.__self__ if is_method else function
        self.owner, self._hash = weakref.ref(owner), id(owner)

    @property
    def func(self) -> Any:
        return self.owner() if self.method is None else functools.partial(self.method, self.owner())

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.func(*arguments, **keywords)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WeakFunction) or self.method is not other.method:
            return False
        return self is other or (self.owner() is not None and self.owner() is other.owner())


class Programs(Generic[Program]):
    """What `make()` returns, once for each combination of functions that is alive."""

    def __init__(self, make: Callable[[], Program]) -> None:
        self.without_functions, self._make = make(), make
        self._entries: dict[tuple[WeakFunction, ...], tuple[Program, list[Any]]] = {}

    def for_functions_in(self, tree: Tree) -> tuple[Program, Tree]:
        """Return the program, and the tree to give it. The caller keeps the original during the call."""
        found: list[WeakFunction] = []
        tree, key = _weakened(tree, found), tuple(found)
        if key not in self._entries:
            watchers = [weakref.ref(each.owner(), lambda _: self._entries.pop(key, None)) for each in key]
            self._entries[key] = self._make(), watchers
        return self._entries[key][0], tree


def _weakened(tree: Tree, found: list[WeakFunction]) -> Tree:
    def weaken(node: Any) -> Any:
        if not isinstance(node, Partial):
            return node
        function: Any = node.func
        if type(function).__name__ == "_HashableCallableShim":  # JAX's wrapper of a `functools.partial`
            function = function.fun
        # An object that compares by value is kept, so that an equal one finds its program later.
        if inspect.ismethod(function) or type(function).__eq__ is object.__eq__:
            try:
                found.append(function := WeakFunction(function))
            except TypeError:  # it does not support weak references
                function = node.func
        arguments, keywords = _weakened((node.args, node.keywords), found)
        return Partial(function, *arguments, **keywords)

    return jax.tree.map(weaken, tree, is_leaf=lambda node: isinstance(node, Partial))
