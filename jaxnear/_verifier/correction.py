"""Turning a dual residual into an error.

With L the map from X to the weighted fit and r the misfit, the dual residual is e = Lᴴ r + ridge·X + normal.
A small e allows an error of κ²·e, so it proves little. The verifier looks for a step E that leaves of e no
more than rounding B and C would cause. Then X − E minimises f for data that differ by rounding, and X does
for an A that also differs by L E. It is the step of refinement whose size LAPACK's expert drivers report.

What is left of e is always computed from the given data. So a preconditioner, which only proposes the step,
can make the search slow or too strict, but not wrong. The search is skipped if a bound H ⪰ μ M suffices.

With the normals held still, a direction in which f is flat calls for a long step even if the sets forbid it.
As a last resort the normals follow the step, as they do in an augmented Lagrangian.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.loop import batch_any, when, while_loop
from jaxnear._jax.mesh import alike, covary
from jaxnear._jax.numerics import divide, epsilon, positive, ratio, select, square, total
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._sets.block import Block
from jaxnear._verifier.certificates import AugmentedTerm
from jaxnear._verifier.scales import Scales

_MISSING_SHARE = 1e-2  # of the lightest curvature: see `_curvatures`
_SPREAD = 16  # times the typical rounding error: what the longest of many sums may reach
_PER_EIGENVECTOR = 4  # times √n: what a decomposition of X adds to that
_DAMPED = 0.25  # the damping is this times allowance / (limit·‖gains ∘ X‖)
_ASTRAY, _STUCK = 1e4, 1e-4  # the growth and the change of e at which a search is given up
_MOST_STEPS = 40  # of conjugate gradients. Beyond that, going on with the method is the cheaper proof
_MOST_FACE_STEPS = 300  # of the search on the faces, which is the last resort and is poorly preconditioned


class Error(NamedTuple):
    """How far each part of X is from a minimiser."""

    step: Array
    fit: Array  # that step's effect on the residual
    backward: Array  # the change in A that has the same effect
    weighted: Array  # that effect times the weights again, as it enters a gradient in A
    excess: Array  # what this leaves of e, in units of what rounding explains


class Correction(NamedTuple):
    step: Array
    misfit: Array  # at X − step
    errors: tuple[Error, ...]  # a bound from the condition number if there is one, and what the step shows

    def error_ratio(self, judge: Callable[[Error], Array]) -> Array:
        """Return the error over its limit, by whichever account is kinder."""
        return functools.reduce(jnp.minimum, (jnp.maximum(judge(each), each.excess) for each in self.errors))


class _Search(NamedTuple):
    step: Array
    misfit: Array
    e: Array
    direction: Array
    slope: Array
    best: tuple[Array, Array]  # the step and the excess with the least excess so far
    active: Array
    steps: Array


class DualResidual(NamedTuple):
    """e at one point, and its yardsticks."""

    scales: Scales
    preconditioner: Preconditioner
    X: Array
    misfit: Array
    normal: Array
    restrict: Callable[[Array], Array]
    value: Array
    rounding: Array  # the typical size of e's rounding error, after division by the gains
    stiffness: Array | float = 0.0  # that curved sets add to f's in every direction
    ceiling: Array | float = jnp.inf  # on the rounding that may excuse e

    @classmethod
    def at(
        cls, scales: Scales, preconditioner: Preconditioner, X: Array, misfit: Array, normals: list[Array]
    ) -> "DualResidual":
        """`normals` are all the terms of e besides f's gradient, except the one across the hull."""
        problem, eps = scales.problem, scales.eps
        gradient, restrict = problem.gradient(X, misfit), _restriction(scales, preconditioner.hull)
        # In a wider precision, the normals are not rounded as the data were.
        terms = [scales.spread_to_gradient(misfit), gradient, *(epsilon(X) / eps * N for N in normals)]
        if problem.ridge is not None:
            terms.append(problem.ridge * X)
        # Even a refined misfit errs by ε²·‖gains ∘ X‖, which is the first term.
        variance = total([square(eps * X * scales.gains), *(square(term * scales.units) for term in terms)])
        normal = sum(normals, jnp.zeros_like(X))
        value, rounding = restrict(gradient + normal), eps * jnp.sqrt(scales.sum(variance))
        return cls(scales, preconditioner, X, misfit, normal, restrict, value, rounding)

    def size(self, e: Array) -> Array:
        return self.scales.norm(e * self.scales.units)

    def allowance(self) -> Array:
        """Return the e that rounding explains. Sums over the data and eigenvectors err more as √n grows."""
        m, n = self.scales.problem.A.shape
        terms = {0: m, 1: n, None: max(m, n)}[self.scales.problem.coupled_axis]
        spread = _SPREAD + math.sqrt(terms) / 2 + _PER_EIGENVECTOR * math.sqrt(min(self.X.shape))
        return spread * jnp.minimum(self.rounding, self.ceiling)

    def correct(
        self,
        actual: Array,
        limit: float | Array,
        judge: Callable[[Error], Array],
        needed: Array,
        fully: Array | bool,
    ) -> Correction:
        """Bound the error by a condition number, and go on to find it unless `judge` is content with that.

        `actual` is the misfit of X itself. The search is skipped where it is not `needed`, unless the caller
        wants the misfit `fully` corrected. `limit` is the relative step that the caller would accept.
        """
        apply, no_step = self.preconditioner.apply, jnp.zeros_like(self.X)
        excess = ratio(self.size(self.value), self.allowance())
        known = self._measure(actual, no_step, self.misfit, excess)
        if apply is None:
            return Correction(no_step, self.misfit, (known,))
        bounds = self._bounds(known)
        for bound in bounds:
            needed &= ~(judge(bound) <= 1)
        needed = (needed | fully) & (excess > 1)

        def search() -> tuple[Array, Array, Error]:
            def normal(step: Array) -> Array:
                return self.normal - self.stiffness * step

            step, misfit, left = self._search(self._descent(apply, limit), normal, needed, _MOST_STEPS)
            return alike((step, misfit, self._measure(actual, step, misfit, left)), needed)

        unsearched = no_step, self.misfit, known
        step, misfit, found = lax.cond(batch_any(jnp.any(needed)), search, lambda: alike(unsearched, needed))
        return Correction(step, misfit, (*bounds, found))

    def _bounds(self, known: Error) -> tuple[Error, ...]:
        """Return the error that H ⪰ μ M allows, if a μ is known: a step of M⁻¹ e / μ, and √(eᴴ M⁻¹ e / μ)."""
        scales, problem, method = self.scales, self.scales.problem, self.preconditioner
        zero, is_known = jnp.zeros_like(known.excess), jnp.asarray(True)
        if problem.sides == 0:
            descent = self.value / _curvatures(problem)
        elif method.apply is not None and method.lower_bound is not None:
            descent, is_known = (
                divide(method.apply(self.value, zero), method.lower_bound),
                method.lower_bound > 0,
            )
        else:
            return ()
        squares = scales.sums(square(descent), (self.value.conj() * descent).real)
        step, fit = (jnp.where(is_known, jnp.sqrt(jnp.abs(x)), jnp.inf) for x in squares)
        lightest, heaviest = (
            1 if problem.weights is None else end(problem.weights) for end in (jnp.min, jnp.max)
        )
        return (
            Error(
                step, known.fit + fit, known.backward + fit / lightest, known.weighted + fit * heaviest, zero
            ),
        )

    def correct_on_faces(
        self,
        found: Correction,
        actual: Array,
        terms: Sequence[AugmentedTerm],
        needed: Array,
        linear_term: Array | float = 0.0,
    ) -> Correction:
        """Replace what was `found` for the parts in need, by a search whose normals follow the step."""
        scales, shifted = self.scales, self.preconditioner.shifted
        if shifted is None:
            return found

        def search() -> Correction:
            stiffness = sum(
                (scales.norm(term.coordinates.to_y(self.X)) ** 2 / term.length for term in terms),
                0 * self.rounding,
            )
            damping = positive(divide(stiffness, scales.norm(self.X * scales.gains) ** 2))

            def normal(step: Array) -> Array:
                return sum((term.normal(step) for term in terms), jnp.zeros_like(step)) - linear_term

            step, misfit, left = self._search(lambda e: shifted(e, damping), normal, needed, _MOST_FACE_STEPS)
            errors = *found.errors[:-1], self._measure(actual, step, misfit, left)
            return select(needed & (left <= 1), Correction(step, misfit, errors), found)

        return when(jnp.any(needed), search, found)

    def _measure(self, actual: Array, step: Array, misfit: Array, excess: Array) -> Error:
        scales, problem, change = self.scales, self.scales.problem, actual - misfit
        fit, backward = (scales.residual(x, step) for x in (change, problem.unweigh(change)))
        return Error(scales.norm(step), fit, backward, scales.norm(problem.weigh(change)), excess)

    def _descent(
        self, apply: Callable[[Array, Array], Array], limit: float | Array
    ) -> Callable[[Array], Array]:
        """Return the preconditioner of the search.

        A direction so flat that rounding alone asks for a step beyond the limit is damped, since e along it
        needs no explanation. If the columns of B are in very different units and the sets forbid rescaling
        them, the factors drop the short ones as rounding. Jacobi's step, e / gains², supplies those.
        """
        gains, units, method = self.scales.gains, self.scales.units, self.preconditioner
        damping = _DAMPED * divide(self.allowance(), limit * self.scales.norm(self.X * gains))
        is_graded = jnp.min(gains) < epsilon(self.X) ** 0.5 * jnp.max(gains)
        jacobi = is_graded & ~jnp.asarray(method.is_definite) & (method.hull is None)
        return lambda e: apply(e, damping) + jnp.where(jacobi, e * units * units, 0)

    def _search(
        self, descend: Callable[[Array], Array], normal: Callable[[Array], Array], needed: Array, most: int
    ) -> tuple[Array, Array, Array]:
        """Run conjugate gradients until only rounding is left of e. `normal` gives its terms after a step."""
        scales, problem, allowance = self.scales, self.scales.problem, self.allowance()

        def remainder(step: Array, misfit: Array) -> tuple[Array, Array]:
            e = self.restrict(problem.gradient(self.X - step, misfit) + normal(step))
            return e, ratio(self.size(e), allowance)

        def advance(state: _Search) -> _Search:
            descent = descend(state.e)
            slope = scales.inner(state.e, descent)
            direction = descent + divide(slope, state.slope) * state.direction
            image, reaction = problem.image(direction), jax.jvp(normal, (state.step,), (direction,))[1]
            curvature = scales.residual(image, direction) ** 2 - scales.inner(direction, reaction)
            length = jnp.where(state.active, divide(scales.inner(state.e, direction), curvature), 0)
            step, misfit = state.step + length * direction, state.misfit - length * image
            (e, excess), least = remainder(step, misfit), state.best[1]
            best = select(excess < least, (step, excess), state.best)
            # What the preconditioner cannot see stays as it is, and rounding then sends the search astray.
            lost = (slope <= 0) | (excess > _ASTRAY * least) | (jnp.abs(excess - least) < _STUCK * least)
            active = state.active & (excess > 1) & ~lost
            return _Search(step, misfit, e, direction, slope, best, active, state.steps + 1)

        step, count = jnp.zeros_like(self.X), jnp.zeros((), jnp.int32)
        e, excess = self.value, ratio(self.size(self.value), allowance)
        state = _Search(step, self.misfit, e, step, 0 * allowance, (step, excess), needed, count)
        state = while_loop(lambda s: jnp.any(s.active) & (s.steps < most), advance, state)
        step, excess = state.best
        return step, state.misfit + problem.image(state.step - step), excess


def _curvatures(problem: Problem) -> Array:
    """Return f's Hessian without B and C, where it is diagonal.

    Only the set resists a change in a missing entry, by moving others. It is taken to do so at least a small
    share as firmly as the lightest of them.
    """
    weights = jnp.ones((), problem.A.real.dtype) if problem.weights is None else problem.weights
    curvatures = weights**2 + (0 if problem.ridge is None else problem.ridge)
    lightest = jnp.min(jnp.where(curvatures > 0, curvatures, 1))
    return jnp.where(curvatures > 0, curvatures, _MISSING_SHARE * lightest)


def _restriction(scales: Scales, hull: Block | None) -> Callable[[Array], Array]:
    """Return the map that removes from a gradient what the hull's own normals can balance."""
    if hull is None:
        return lambda e: e
    coordinates = scales.coordinates(hull._changes)
    along = hull._derivative(coordinates, covary(scales.problem.zeros(), scales.problem))
    return lambda e: coordinates.to_y(along(covary(coordinates.gradient_to_y(e), scales.problem)))
