"""When a splitting iteration has found the answer, and when it has shown that there is none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import unfused
from jaxnear._jax.loop import Progress
from jaxnear._jax.numerics import ByPrecision, divide, epsilon, inner, largest, norm, select, total
from jaxnear._linalg.coordinates import Scaling
from jaxnear._methods.finisher import Copies
from jaxnear._methods.splitting.douglas_rachford.step import Variables, norms
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._problem import Problem

_STAND_IN = 1e-3  # of the problem's scale, for an X or a multiplier that vanishes
_STEP_ROUNDING, _PER_ROOT = 8, 1.5  # in ε: what one step leaves, and how that grows with √n
_CLEAR_GAIN = 0.7  # rounding makes the optimality wander by less
_PATIENCE = 32  # steps without a gain: enough for ρ to be reviewed a few times
_PROOF_ROUNDING = 32  # in ε: the error of the inner products in a proof of emptiness, with a wide margin
_HORIZON = ByPrecision(1.5e5, 1e9)  # times the data's scale. An X beyond it could not be resolved anyway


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
    squared: Array  # the step's length, which a plain step never raises
    sizes: Array  # of each copy
    rounding: float


class ResidualScales(NamedTuple):
    """The sizes that residuals are measured against where the iterate itself has none."""

    gradient_norm: Array  # of f, away from the minimiser
    length: Array  # of a safe gradient step from zero, which no unconstrained minimiser falls short of
    rounding: float  # the relative error of one step
    stray: Array | float = 0.0  # the size of a linear term whose rounding no iteration can balance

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

    def measure(self, variables: Variables, primal: Copies) -> Residuals:
        rho = variables.rho
        length, size, multiplier_norm = map(norms, (primal, variables.projections, variables.multipliers()))
        sizes = size + multiplier_norm / rho
        bound = length + epsilon(length) / 2 * sizes  # rounding can hide a residual this large
        relative = self.relative(*map(norm, (bound, rho * bound, size, multiplier_norm, rho * size)))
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


def proves_empty(
    objective: DiagonalisedObjective, normals: Copies, projections: Copies, entry_bound: Array
) -> Array:
    """Return whether outward normals of the sets, at points yᵢ of them, show that no point lies in all.

    A common point Y has ⟨normalᵢ, Y − yᵢ⟩ ≤ 0 for each i, and so ⟨Σ normalᵢ, Y − c⟩ ≤ −depth for any c.
    If the normals nearly cancel, that puts Y beyond the bound on its entries, or beyond the horizon.
    """
    coordinates, hull = objective.coordinates, objective.hull
    if not isinstance(coordinates, Scaling) or len(normals) + (hull.normals is not None) < 2:
        return jnp.asarray(False)
    centre, size = hull.project(projections[-1]), norm(projections)
    depth = total(inner(normal, centre - y) for normal, y in zip(normals, projections, strict=True))
    scale = norm(normals) * (size + jnp.minimum(norm(normals), size))
    return is_out_of_reach(coordinates, centre, depth, scale, hull.restrict(total(normals)), entry_bound)


def is_out_of_reach(
    coordinates: Scaling, centre: Array, depth: Array, scale: Array, leftover: Array, entry_bound: Array
) -> Array:
    """Return whether no plausible Y has ⟨leftover, Y − centre⟩ ≤ −depth, a sum of terms of this `scale`."""
    horizon = _HORIZON.of(centre.dtype) * jnp.maximum(largest(coordinates.to_x(centre)), 1)
    escape = jnp.minimum(entry_bound, horizon) * jnp.sum(jnp.abs(coordinates.to_y(leftover)))
    return depth - _PROOF_ROUNDING * epsilon(centre) * scale > 2 * (escape + jnp.abs(inner(leftover, centre)))
