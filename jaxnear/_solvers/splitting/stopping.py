"""When a splitting iteration has found the answer, or has stalled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import unfused
from jaxnear._jax.loop import Progress
from jaxnear._jax.numerics import divide, epsilon, largest, norm, norms, select
from jaxnear._problem.objective import DiagonalisedObjective
from jaxnear._problem.problem import Problem
from jaxnear._sets.block import Copies

_STAND_IN = 1e-3  # of the problem's scale, for an X or a multiplier that vanishes
_STEP_ROUNDING, _PER_ROOT = 8, 1.5  # one step's relative error is (_STEP_ROUNDING + _PER_ROOT·√n) ε
_CLEAR_GAIN = 0.7  # the factor by which the optimality must fall to count. Rounding changes it by less
_PATIENCE = 32  # steps without a gain: enough for ρ to be reviewed a few times


class Relative(NamedTuple):
    """The primal and the dual residual on their own scales, and the rounding in the dual one."""

    primal: Array
    dual: Array
    noise: Array

    @property
    def optimality(self) -> Array:
        return jnp.maximum(self.primal, self.dual)


class Residuals(NamedTuple):
    """What one step shows."""

    relative: Relative
    squared: Array  # Σ ρᵢ ‖primalᵢ‖², which never rises under steps without extrapolation
    sizes: Array  # of each copy
    rounding: float


class ResidualScales(NamedTuple):
    """The sizes that residuals are measured against where the iterate itself has none."""

    gradient_norm: Array  # of f, away from the minimiser
    length: Array  # gradient_norm / f's largest curvature. Without constraints, ‖minimiser‖ is at least this
    rounding: float  # the relative error of one step
    stray: Array | float = 0.0  # the norm of a linear term whose rounding error lies partly in f's null space

    @classmethod
    def of(cls, objective: DiagonalisedObjective, smallest: Array | float) -> "ResidualScales":
        """`smallest` is about the norm of the least feasible point."""
        like = objective.range_part
        rounding = (_STEP_ROUNDING + _PER_ROOT * min(like.shape) ** 0.5) * epsilon(like)
        gradient_norm = objective.gradient_norm() + objective.typical_curvature() * smallest
        return cls(gradient_norm, divide(gradient_norm, objective.largest_curvature()), rounding)

    @classmethod
    def of_problem(cls, objective: DiagonalisedObjective, problem: Problem) -> "ResidualScales":
        like = problem.zeros()
        size = largest(
            [block._size(like) for block in objective.hull.remaining(problem) + problem.blocks[:1]]
        )
        return cls.of(objective, size * norm(unfused(objective.coordinates.identity(like))))

    def relative(
        self, primal: Array, dual: Array, size: Array, multiplier_norm: Array, stiffness: Array
    ) -> Relative:
        """Compare the primal residual with the `size` of X, and the dual one with the multipliers.

        Neither test involves ρ, so a poor ρ, which makes steps tiny, cannot pass them. Where X or the
        multipliers vanish, a small fraction of the problem's own scale stands in. `stiffness` is ρ‖X‖.
        """
        typical = jnp.minimum(stiffness, self.gradient_norm)
        scale = jnp.maximum(multiplier_norm, _STAND_IN * typical)
        return Relative(
            divide(primal, jnp.maximum(size, _STAND_IN * self.length)),
            jnp.where((scale == 0) & (dual > 0), 1, divide(dual, scale)),
            divide(self.rounding * jnp.maximum(2 * typical, self.stray), scale),
        )

    def measure(self, primal: Copies, projections: Copies, multipliers: Copies, rho: Array) -> Residuals:
        by_copy = zip(primal, projections, multipliers, strict=True)
        length, size, multiplier_norm = jnp.stack([norms(triple) for triple in by_copy], axis=1)
        sizes = size + multiplier_norm / rho
        bound = length + epsilon(length) / 2 * sizes  # rounding can hide a residual this large
        relative = self.relative(*norms((bound, rho * bound, size, multiplier_norm, rho * size)))
        return Residuals(relative, jnp.sum(rho * length**2), sizes, self.rounding)


class Monitor(NamedTuple):
    """The latest residuals, the least optimality so far, counting only clear gains, and when that came."""

    latest: Relative
    best: Array
    best_step: Array

    @classmethod
    def first(cls, like: Array) -> "Monitor":
        unknown = jnp.full((), jnp.inf, like.dtype)
        return cls(Relative(unknown, unknown, jnp.zeros_like(unknown)), unknown, jnp.zeros((), jnp.int32))

    def after(self, found: Relative, steps: Array, accepted: Array | bool = True) -> "Monitor":
        latest = select(accepted, found, self.latest._replace(noise=jnp.zeros_like(found.noise)))
        gained = latest.optimality < _CLEAR_GAIN * self.best
        return Monitor(latest, *select(gained, (latest.optimality, steps), (self.best, self.best_step)))

    def progress(self, steps: Array, rounding: float, tol: Array, infeasible: Array) -> Progress:
        """An iteration has stalled if only rounding is left of a residual, or if it has stopped gaining."""
        primal, dual, noise = self.latest
        settled = (primal <= tol) & (dual <= noise)
        stuck = (primal <= 2 * rounding) & (steps - self.best_step > _PATIENCE + self.best_step // 2)
        return Progress(steps, self.latest.optimality, infeasible, settled | stuck)
