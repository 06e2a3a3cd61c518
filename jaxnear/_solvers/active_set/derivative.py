"""The derivative on a known face of a polyhedron, where X is the answer of a linear least-squares problem."""

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.fallback import Fallback
from jaxnear._driver.goal import Face, Goal, Tangent
from jaxnear._driver.loop import until_verified
from jaxnear._driver.method import Stage
from jaxnear._driver.relay import RelayState
from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.loop import Limits
from jaxnear._jax.node import static
from jaxnear._jax.numerics import binary_scale, divide
from jaxnear._linalg.coordinates import Scaling
from jaxnear._problem.kkt import KKTSystem
from jaxnear._problem.problem import Problem
from jaxnear._solvers.active_set.relay import SweepRelay
from jaxnear._verifier.certificates import Linearised
from jaxnear._verifier.derivative import verify_tangent
from jaxnear._verifier.scales import Scales

Root = tuple[Array, Array]  # X, and the misfit R


class FaceKKT(KKTSystem):
    """The gradient along the face is zero, and R is the misfit: `kkt`, with the multipliers eliminated."""

    problem: Problem
    side: Array  # −1 or 1 for an entry that is held at its lower or upper bound
    trusted: Array  # the face is known well enough
    stage: Stage = static()
    fallback: Fallback | None = static()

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
        face = Face(Scaling(), [], [], jnp.ones_like(unit))
        goal = Goal.of(problem, Scaling(), Tangent(face, linear_term, [problem.zeros()], ~self._free))
        limits = Limits(jnp.zeros_like(unit), jnp.int32(jnp.iinfo(jnp.int32).max))
        *_, verdict = until_verified(_SweptTangent(self, goal, limits), verify_tangent, problem, linear_term)
        assert verdict.misfit is not None
        dR = verdict.misfit if weights is None else jnp.where(weights > 0, verdict.misfit, -target)
        return nan_unless(verdict.is_right & self.trusted, (unit * verdict.X, unit * dR))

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


class _SweptTangent(SweepRelay):
    def __init__(self, system: FaceKKT, goal: Goal, limits: Limits) -> None:
        super().__init__(goal, limits, system.stage, system.fallback)
        self.system = system

    def certify(self, state: RelayState, is_ready: Array | bool) -> Linearised:
        (dX, misfit, (normal,), *_), system = state.candidate, self.system
        assert self.goal.tangent is not None
        return Linearised(
            Scales.of(self.goal.problem),
            self.preconditioner(state),
            dX,
            misfit,
            self.goal.tangent.linear_term,
            normals=[normal - system._along(normal)],
            distances=[system._with_sums(dX, 0.0) - dX],
            attained=self.is_finished(state),
        )
