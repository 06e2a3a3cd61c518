"""What a method is given, and what it hands back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.implicit import System
from jaxnear._core.loop import Limits, Progress
from jaxnear._problem import Problem
from jaxnear._verifier.verdict import Verdict


class Memory(NamedTuple):
    """What a warm start needs besides X: arrays in the units of X, and numbers without units."""

    lengths: Any
    ratios: Any = ()

    def times(self, unit: Array) -> "Memory":
        return Memory(tuple(unit * length for length in self.lengths), self.ratios)


class Start(NamedTuple):
    """A warm start. `memory` may come from another method, and all of it is void unless `usable`."""

    X: Array
    memory: Memory | None
    usable: Array

    def recall(self, template: Memory) -> Memory | None:
        """Return the memory if it is laid out like `template`."""
        if self.memory is None:
            return None
        shapes = [[(jnp.shape(x), jnp.result_type(x)) for x in part] for part in (*self.memory, *template)]
        return self.memory if shapes[:2] == shapes[2:] else None


class Optimality(System):
    """The optimality conditions of a `Problem`, in unknowns at which f is stationary on the set."""

    def matrix(self, root: Any, problem: Problem) -> Array:
        """Return X."""
        raise NotImplementedError

    def reaction(self, root: Any, problem: Problem) -> Array | float:
        """Return Σ ⟨multiplier, projection⟩: moving the set lowers the least f by as much as this rises."""
        return 0.0


class Outcome(NamedTuple):
    """The answer is the verdict's X. Its derivative is that of `system` at `root`, or else that of `X`."""

    verdict: Verdict
    X: Array | None = None
    system: Optimality | None = None
    root: Any = None
    progress: Progress | None = None  # `None` for a direct method
    memory: Memory | None = None


class Request(NamedTuple):
    """The arguments of a solve that are not part of the problem."""

    limits: Limits
    start: Start | None
    default_tol: float
    has_tol: bool
    differentiated: Array

    @property
    def asked(self) -> Array | None:
        """Return the tolerance if the caller chose it."""
        return self.limits.tol if self.has_tol else None
