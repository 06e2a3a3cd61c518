"""What a method is given, and what it hands back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.implicit import System
from jaxnear._core.loop import Limits, Progress
from jaxnear._core.node import Node
from jaxnear._linalg.products import sandwich, sandwich_adjoint
from jaxnear._sets.blocks import Blocks


class Problem(Node):
    """Minimise f(X) = ½‖weights ∘ (A − B X C)‖² + ½·ridge·‖X‖² over the intersection of `blocks`.

    It is one problem and not a batch. The data are finite, and scaled so that all are of order 1.
    """

    A: Array
    B: Array | None
    C: Array | None
    weights: Array | None
    ridge: Array | None
    blocks: Blocks
    reach: Array  # no feasible X has a larger entry; may be infinite

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.A.shape
        return m if self.B is None else self.B.shape[1], n if self.C is None else self.C.shape[0]

    @property
    def sides(self) -> int:
        """How many of B and C are given."""
        return (self.B is not None) + (self.C is not None)

    def zeros(self) -> Array:
        return jnp.zeros(self.shape, self.A.dtype)

    def weigh(self, R: Array) -> Array:
        return R if self.weights is None else self.weights * R

    def fit(self, X: Array) -> Array:
        return sandwich(self.B, X, self.C)

    def pull(self, R: Array) -> Array:
        """Apply the adjoint of `fit`."""
        return sandwich_adjoint(self.B, R, self.C)

    def misfit(self, X: Array) -> Array:
        return self.weigh(self.fit(X) - self.A)

    def gradient(self, X: Array) -> Array:
        gradient = self.pull(self.weigh(self.misfit(X)))
        return gradient if self.ridge is None else gradient + self.ridge * X

    def hessian(self, E: Array) -> Array:
        return self._replace(A=jnp.zeros_like(self.A)).gradient(E)

    def frozen(self) -> "Problem":
        return lax.stop_gradient(self)

    @property
    def is_plain(self) -> bool:
        """Whether `plain` can write this problem with neither weights nor ridge."""
        return self.weights is None and (self.ridge is None or self.sides < 2)

    def plain(self) -> "Problem":
        """Return a frozen problem with the same f, up to a constant, and the ridge folded into B or C."""
        self = self.frozen()
        if self.ridge is None:
            return self
        p, q = self.shape
        root = jnp.sqrt(self.ridge).astype(self.A.dtype)
        if self.C is None:
            assert self.B is not None
            B = jnp.concatenate([self.B, root * jnp.eye(p, dtype=root.dtype)])
            return self._replace(A=jnp.pad(self.A, ((0, p), (0, 0))), B=B, ridge=None)
        C = jnp.concatenate([self.C, root * jnp.eye(q, dtype=root.dtype)], axis=1)
        return self._replace(A=jnp.pad(self.A, ((0, 0), (0, q))), C=C, ridge=None)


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
    """X is differentiable as it stands if `system` is `None`, and otherwise through `system` at `root`."""

    X: Array
    system: Optimality | None = None
    root: Any = None
    progress: Progress | None = None  # `None` for a direct method
    memory: Memory | None = None


class Request(NamedTuple):
    """The arguments of a solve that are not part of the problem."""

    limits: Limits
    start: Start | None
    refine_at: float | None  # the default tolerance, if the solve may go past it
