"""What a fallback must provide, and how it is run and verified in float64."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Goal
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, norm, rounded_to
from jaxnear._jax.platforms import in_double_precision
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._sets.fusion import at_least_one
from jaxnear._verifier.certificates import Linearised, Stationary
from jaxnear._verifier.derivative import verify_tangent
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.stationarity import verify_stationary
from jaxnear._verifier.verdict import Verdict

_LEAST_RHO = 1e-2  # of the curvature along a tangent. A ρ near zero would magnify rounding in its normals


class Fallback(Protocol):
    """A method for what the quick one left unproven. It holds no arrays, and is static in a program."""

    @property
    def attempts(self) -> int:
        """How often it is worth calling."""

    @property
    def is_exact(self) -> bool:
        """Whether it ends on the minimiser's own active set, however flat f is."""

    @property
    def is_factorised(self) -> bool:
        """Whether it factorises f's Hessian on a face. Only then does it also serve tangents."""

    @property
    def patience(self) -> int:
        """How many steps of the splitting cost about as much."""

    def solve(
        self, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
    ) -> tuple[Candidate, Array]:
        """Replace the parts of `given` that are `needed`, and count the steps. Attempts count from 0."""


def fall_back(
    fallback: Fallback, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
) -> tuple[Candidate, Array]:
    """Run the fallback in float64 where the platform has it, and round its answer to the data's dtype.

    Rounded to float32, the multipliers of a curved set are no longer normal to it, and may prove nothing. So
    a candidate that has room for a `proof` is also verified before it is rounded.
    """
    dtype = given.X.dtype

    def solve(start: tuple[Candidate, Array], operands: Any) -> tuple[Candidate, Array]:
        goal, needed, attempt, max_steps = operands
        is_wide = start[0].X.dtype != dtype
        if is_wide and goal.tangent is not None:
            goal = goal._replace(tangent=goal.tangent.sharpened())
        found, steps = fallback.solve(goal, needed, start[0], attempt, max_steps)
        if is_wide and found.proof is not None:
            verdict = (_verify if goal.tangent is None else _verify_tangent)(goal, found, dtype)
            found = found._replace(proof=verdict.error_ratio)
            if found.lost is not None:
                lost = [x - rounded_to(x, dtype) for x in (found.X, *found.normals)]
                found = found._replace(lost=lost, is_balanced=verdict.is_balanced)
        return found, steps

    start, operands = (given, jnp.zeros((), jnp.int32)), (goal, needed, attempt, max_steps)
    if not goal.problem.widens:
        return solve(start, operands)
    return when(jnp.any(needed), lambda: in_double_precision(solve, start, operands), start)


def _verify(goal: Goal, found: Candidate, data_dtype: jnp.dtype) -> Verdict:
    certificate = Stationary(
        found.X,
        _without_factors(goal),
        tuple(zip(goal.blocks, found.normals, strict=True)),
        misfit=found.misfit,
        anchor=found.anchor,
        resolved=found.resolved,
    )
    return verify_stationary(goal.problem, certificate, None, False, data_dtype)


def _verify_tangent(goal: Goal, found: Candidate, data_dtype: jnp.dtype) -> Verdict:
    scales = Scales.of(goal.problem, data_dtype)
    return verify_tangent(tangent_certificate(goal, found, scales, _without_factors(goal)))


def _without_factors(goal: Goal) -> Preconditioner:
    """A block without a multiplier is affine, and is the hull that the verifier confines e to."""
    blocks = at_least_one(goal.problem.blocks)
    hull = next((block for i, block in enumerate(blocks) if i not in goal.projected), None)
    return Preconditioner(None, hull=hull, has_faint_directions=goal.problem.sides == 2)


def tangent_certificate(
    goal: Goal, found: Candidate, scales: Scales, preconditioner: Preconditioner
) -> Linearised:
    """Return a candidate for the goal's tangent, with its distances to the points that have its normals."""
    tangent = goal.tangent
    assert tangent is not None
    coordinates, _, iterates, rho = tangent.face
    dY, normals = coordinates.to_y(found.X), [coordinates.gradient_to_y(N) for N in found.normals]
    if goal.problem.polyhedron is not None:  # a flat face has the same normals everywhere
        along, apart = goal.blocks[0]._derivative(coordinates, iterates[0]), tangent.offsets[0] - dY
        claimed, distances = (
            [coordinates.gradient_to_x(normals[0] - along(normals[0]))],
            [apart - along(apart)],
        )
    else:
        # Apply the diagonal of f's Hessian. Only its size matters, so one rule serves all coordinates.
        gradient = coordinates.gradient_to_y(coordinates.gradient_to_y(scales.gains**2 * dY))
        rho = jnp.maximum(rho, _LEAST_RHO * divide(norm(gradient), norm(dY)))
        terms = zip(tangent.proxes(goal.blocks), normals, rho, strict=True)
        claimed, distances = found.normals, [prox.at(r)(dY + N / r) - dY for prox, N, r in terms]
    linear_term, distances = (
        coordinates.gradient_to_x(tangent.linear_term),
        list(map(coordinates.to_x, distances)),
    )
    return Linearised(scales, preconditioner, found.X, found.misfit, linear_term, claimed, distances)
