"""The derivative on a known face of a polyhedron, where X is the answer of a linear least-squares problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.node import static
from jaxnear._jax.numerics import binary_scale, divide
from jaxnear._methods.active_set.parts import pivoted, swept
from jaxnear._methods.active_set.preconditioner import no_preconditioner, preconditioner_if
from jaxnear._methods.active_set.task import Task, Vertex
from jaxnear._methods.kkt import KKTSystem
from jaxnear._problem import Problem
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.certificates import Preconditioner
from jaxnear._verifier.derivative import verify_tangent
from jaxnear._verifier.scales import Scales

Root = tuple[Array, Array]  # X, and the misfit R

_DOUBT = 4  # of a second attempt, since the first may have taken rounding for a direction of the face


class FaceKKT(KKTSystem):
    """The gradient along the face is zero, and R is the misfit: `kkt`, with the multipliers eliminated."""

    problem: Problem
    side: Array  # −1 or 1 for an entry that is held at its lower or upper bound
    trusted: Array  # the face is known well enough
    fallback: bool = static()

    def matrix(self, root: Root, problem: Problem) -> Array:
        assert problem.polyhedron is not None
        lower, upper, _, total = problem.polyhedron
        bound = jnp.where((self.side > 0) & (lower < upper), upper, lower)
        return self._with_sums(jnp.where(self._free, root[0], bound), total)

    def conditions(self, root: Root, data: Problem) -> Root:
        X, R = self.matrix(root, data), root[1]
        return self._along(data.gradient(X, R)), data.misfit(X) - R

    def solve(self, rhs: Root) -> Root:
        unit, weights = binary_scale(rhs), self.problem.weights
        linear_term, target = self._along(rhs[0] / unit), rhs[1] / unit
        problem = self.problem._replace(A=self.problem.unweigh(target))
        scales, reach = Scales.of(problem), jnp.where(self._free, jnp.inf, problem.zeros())
        unlimited = jnp.int32(jnp.iinfo(jnp.int32).max)
        task = Task(problem, problem.zeros(), -reach, reach, linear_term, unlimited, self._axis)

        def check(vertex: Vertex, preconditioner: Preconditioner, is_last: Array) -> tuple[Array, Array]:
            dX, normal = vertex.X, vertex.normal - self._along(vertex.normal)
            claim = dX, vertex.misfit, linear_term, [normal], [self._with_sums(dX, 0.0) - dX]
            return verify_tangent(scales, preconditioner, *claim, [], is_last)

        def attempt(state: tuple[Vertex, Array, Array], running: Array) -> Attempt:
            vertex, wanting, is_retry = state
            doubt = jnp.where(is_retry, _DOUBT, jnp.ones_like(unit))
            vertex = pivoted(task._replace(doubt=doubt), wanting & running, vertex)
            dR, error_ratio = check(vertex, preconditioner_if(running & jnp.any(wanting), problem), is_retry)
            worst = jnp.max(error_ratio)
            return Attempt(
                (vertex, error_ratio > 1, ~is_retry), (vertex.X, dR, worst), worst, (worst > 1) & ~is_retry
            )

        vertex = swept(task, scales)
        if self.fallback:
            first: Any = vertex, ~vertex.finished, jnp.asarray(False)
            _, (dX, dR, worst) = best_attempt(attempt, first, problem, linear_term)
        else:
            dR, error_ratio = check(vertex, no_preconditioner(problem), jnp.asarray(False))
            dX, worst = vertex.X, jnp.max(jnp.where(vertex.finished, error_ratio, jnp.inf))
        dR = dR if weights is None else jnp.where(weights > 0, dR, -target)
        return nan_unless((worst <= 1) & self.trusted, (unit * dX, unit * dR))

    @property
    def _free(self) -> Array:
        assert self.problem.polyhedron is not None
        return (self.side == 0) & (self.problem.polyhedron.lower < self.problem.polyhedron.upper)

    @property
    def _axis(self) -> int | None:
        assert self.problem.polyhedron is not None
        return self.problem.polyhedron.axis

    def _shares(self) -> Array:
        """Return how the free entries share a change in their sum, so that it moves the fit least."""
        gains = jnp.broadcast_to(Scales.of(self.problem).gains, self.side.shape)
        least = jnp.min(jnp.where(self._free, gains, jnp.max(gains)), self._axis, keepdims=True)
        shares = jnp.where(self._free, (least / gains) ** 2, 0)
        return divide(shares, jnp.sum(shares, self._axis, keepdims=True))

    def _with_sums(self, X: Array, total: Array | float) -> Array:
        if self._axis is None:
            return X
        return X - self._shares() * (jnp.sum(X, self._axis, keepdims=True) - total)

    def _along(self, gradient: Array) -> Array:
        """Apply the adjoint of the derivative of `matrix` in X."""
        if self._axis is not None:
            gradient -= jnp.sum(self._shares() * gradient, self._axis, keepdims=True)
        return jnp.where(self._free, gradient, 0)
