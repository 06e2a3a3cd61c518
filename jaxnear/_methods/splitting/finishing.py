"""Which method takes over from the splitting, and in which coordinates."""

import jax.numpy as jnp

from jaxnear._jax.numerics import positive
from jaxnear._linalg.coordinates import Change, Congruence, Coordinates, Scaling
from jaxnear._methods.active_set.finisher import ActiveSet
from jaxnear._methods.finisher import Finisher
from jaxnear._methods.newton.augmented_lagrangian import AugmentedLagrangian
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._methods.splitting.preconditioner import preconditioner_of, shifted_inverse
from jaxnear._problem import Problem
from jaxnear._sets.rounding import variance_bounds
from jaxnear._verifier.certificates import Preconditioner
from jaxnear._verifier.scales import Scales

_HALFWAY = 0.25  # the power of a variance. The sets meet at wide angles in correlations, and f is round at 0


def choose_finisher(problem: Problem, objective: DiagonalisedObjective, fallback: bool) -> Finisher | None:
    if not fallback:
        return None
    return ActiveSet.of(
        problem, objective.factors.curvature + objective.typical_ridge
    ) or AugmentedLagrangian.of(problem, objective.hull.remaining(problem))


def preconditioner_for(
    problem: Problem, objective: DiagonalisedObjective, finisher: Finisher | None, fallback: bool
) -> Preconditioner:
    """Without a finisher, the fallback is the verifier's search on the faces. It needs X only rescaled."""
    preconditioner = preconditioner_of(objective, problem)
    if fallback and finisher is None and problem.blocks and isinstance(objective.coordinates, Scaling):
        return preconditioner._replace(shifted=shifted_inverse(objective, problem))
    return preconditioner


def finishing_coordinates(scales: Scales, coordinates: Coordinates, finisher: Finisher | None) -> Coordinates:
    """Newton's method does not mind how f is scaled, so it works in the coordinates that suit the sets.

    A bounded set has a scale of its own. Otherwise the entries of X have the units that B and C give them.
    """
    problem = scales.problem
    if finisher is None or finisher.is_exact:
        return coordinates
    if isinstance(coordinates, Congruence):
        return scales.coordinates(Change.TWIN_DIAGONALS)
    variances = variance_bounds(problem.blocks, problem.zeros())
    if variances is not None and len(problem.blocks) == 2 and coordinates.factor is None:
        scale = positive(jnp.where(jnp.isfinite(variances), variances, 0)) ** _HALFWAY
        return Scaling(*[scale / jnp.max(scale)] * 2)
    has_scale = any(block._sets_scale for block in problem.blocks)
    return Scaling() if has_scale and coordinates.factor is not None else coordinates
