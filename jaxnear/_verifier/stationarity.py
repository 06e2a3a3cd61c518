"""When a stationary point is right."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, largest, norm, ratio, total
from jaxnear._problem.problem import Problem
from jaxnear._sets.rounding import round_into
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.correction import Correction, DualResidual, Error
from jaxnear._verifier.normals import Hyperplane, augmented_term, second_difference
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tolerances import (
    BACKWARD_ERROR,
    TYPICAL_ERROR,
    Tolerances,
    derivative_limit,
    limits_and_aims,
)
from jaxnear._verifier.verdict import Verdict, excess_residual

# If directions were too weak to resolve, a minimiser is taken to be at most this many times larger than X.
# An ill-posed fit has already blown X up along its weak directions, and then fails.
_HORIZON = 30
_CANCELLATION = 4  # an exact fit's allowance is capped at this times A's, or a huge X would excuse any misfit
_NORMALS = 16  # times the data: larger normals cancel, and their rounding would excuse any X
_DRIFT = 4  # times a stable method's change in A: what a misfit that is updated in each step may gather
_EIGENVECTORS = 2  # times √n: the further ε by which a decomposition of X errs


def verify_stationary(
    problem: Problem,
    certificate: Stationary,
    tol: Array | None,
    differentiated: Array | bool,
    data_dtype: jnp.dtype | None = None,
) -> Verdict:
    """If the problem was cast from a narrower `data_dtype`, the limits and the data's rounding are its."""
    scales, X = Scales.of(problem, data_dtype), round_into(problem.blocks, certificate.X)
    misfit = problem.misfit(X)
    planes = [Hyperplane.near(scales, block, X, normal) for block, normal in certificate.normals]
    normals = [plane.normal for plane in planes]
    if certificate.exact_normal is not None:
        normals.append(certificate.exact_normal)
    stationary, moved = _tracked_misfit(scales, certificate, X, misfit)
    discarded = 0 if certificate.discarded is None else certificate.discarded
    dual = DualResidual.at(scales, certificate.preconditioner, X, stationary - discarded, normals)
    dual = dual._replace(stiffness=sum((plane.stiffness for plane in planes), 0.0))
    evidence = _Evidence.of(dual, misfit, planes, certificate.resolved)._replace(moved=moved)
    ceiling = _NORMALS * scales.eps * (evidence.data + evidence.spread + evidence.residual)
    dual = dual._replace(ceiling=ceiling)

    limit, aim = limits_and_aims(jnp.zeros((), scales.data_dtype), tol)
    aim = aim if certificate.has_aim else limit
    as_rounded: Array | float = jnp.inf
    if certificate.proof is not None:
        loss = evidence.as_rounded(scales.residual(misfit, X) - scales.residual(stationary, X), limit)
        as_rounded = jnp.maximum(certificate.proof, loss)
    needed = (evidence.error_ratio(aim, None) > 1) & certificate.attained & (as_rounded > 1)
    fully = differentiated & (as_rounded > 1)  # a proven misfit needs no correction for a derivative
    found = dual.correct(misfit - discarded, aim.X, partial(evidence.judge, aim), needed, fully)
    if certificate.preconditioner.shifted is not None:
        terms = [augmented_term(scales, *claim, X) for claim in certificate.normals]
        needed = certificate.is_last & (evidence.error_ratio(limit, found) > 1)
        found = dual.correct_on_faces(found, misfit, terms, needed)

    size = norm(dual.rounding) / scales.eps + norm(evidence.data) + norm(evidence.spread)
    optimality = jnp.maximum(divide(norm(dual.size(dual.value)), size), evidence.violation)
    ratios = [jnp.minimum(evidence.error_ratio(each, found), as_rounded) for each in (limit, aim)]
    verdict = Verdict.of(X, optimality, ratios[0], ratios[1], found.step, limit)._replace(
        error_ratio=jnp.where(certificate.attained, ratios[0], jnp.inf),
        misfit=found.misfit,
        residual=norm(scales.norm(misfit)),
    )
    if not certificate.normals or differentiated is False:
        return verdict

    def kink() -> Array:
        error = divide(norm(found.step) + norm(evidence.apart), norm(X)) + optimality
        return largest([second_difference(scales, *claim, X, error) for claim in certificate.normals])

    # With no wider precision to ask, either side of a kink within rounding is right.
    if certificate.proof is None and not (problem.is_matrix_free and problem.widens):
        backward = found.error_ratio(lambda error: ratio(error.backward, evidence.rounding))
        differentiated &= ~(jnp.all(jnp.minimum(backward, evidence.exact_fit) <= 1) & verdict.is_balanced)
    bend = when(jnp.asarray(differentiated), kink, jnp.zeros_like(optimality))
    return verdict._replace(kink=bend / derivative_limit(X))


def _tracked_misfit(
    scales: Scales, certificate: Stationary, X: Array, misfit: Array
) -> tuple[Array, Array | float]:
    """Return the misfit to compute e from, and how far X is from the point that has it.

    The method's claim is used in the parts where it is that point's own, to rounding.
    """
    problem, claim, anchor = scales.problem, certificate.misfit, certificate.anchor
    if claim is None:
        return misfit, 0.0
    own, moved = (misfit, 0.0) if anchor is None else (problem.misfit(anchor), scales.norm(X - anchor))
    rounding = _stable_error(scales, X) * (scales.norm(problem.A) + scales.spread_to_fit(X)[0])
    return jnp.where(scales.norm(problem.unweigh(own - claim)) <= _DRIFT * rounding, claim, own), moved


def _stable_error(scales: Scales, X: Array) -> float:
    """Return the relative change in A that a backward stable method may leave."""
    return (BACKWARD_ERROR + _EIGENVECTORS * math.sqrt(min(X.shape))) * scales.eps


def horizon(scales: Scales, X: Array) -> Array:
    """Return how far from X a minimiser is taken to be at most, with each entry weighted by its gain."""
    return jnp.where(jnp.isfinite(scales.problem.entry_bound), 2, _HORIZON) * scales.norm(X * scales.gains)


class _Evidence(NamedTuple):
    """What is measured of each part of X, besides its stationarity."""

    size: Array  # of X
    data: Array  # the size of weights ∘ A
    spread: Array  # times ε, how far rounding X moves the residual
    residual: Array
    rounding: Array  # the change in A that a stable method may leave
    apart: Array  # from X to the points at which the normals hold
    offset: Array  # the effect of that on the fit, over `rounding`
    slack: Array  # the part of the duality gap that no step removes
    exact_fit: Array  # the misfit over what rounding would leave of an exact fit
    violation: Array  # of the sets, by all of X
    moved: Array | float = 0.0  # from the point whose misfit is in e

    @classmethod
    def of(cls, dual: DualResidual, misfit: Array, planes: list[Hyperplane], resolved: Array | bool) -> Self:
        scales, problem, X = dual.scales, dual.scales.problem, dual.X
        data, (spread, weighted_spread) = scales.norm(problem.weigh(problem.A)), scales.spread_to_fit(X)
        # A part of X that is zero is measured by its share of the whole.
        size = jnp.maximum(scales.norm(X), divide(data, norm(data)) * norm(X))
        error = _stable_error(scales, X)
        rounding = error * (scales.norm(problem.A) + spread)
        offset = total([jnp.zeros_like(X.real)] + [jnp.abs(plane.point - X) for plane in planes])
        hidden = jnp.where(resolved, 0, horizon(scales, X) * dual.rounding)
        exact = error * jnp.minimum(scales.norm(problem.A) + spread, _CANCELLATION * scales.norm(problem.A))
        exact_fit = ratio(scales.residual(problem.unweigh(misfit), X), exact)
        method = dual.preconditioner
        decisive = method.has_faint_directions
        if problem.ridge is not None:  # it alone chooses among exact fits, even if rounding hides it
            decisive |= (problem.ridge > 0) & (exact_fit <= 1)
            exact_fit = jnp.where((problem.ridge > 0) & ~jnp.asarray(method.is_definite), jnp.inf, exact_fit)
        residual = scales.residual(misfit, X)
        if problem.penalties:  # which count in the residual, and choose among exact fits
            penalty = scales.penalty(X)
            residual = jnp.sqrt(residual**2 + 2 * penalty)
            exact_fit = jnp.where(penalty > 0, jnp.inf, exact_fit)
        hidden = jnp.where(decisive & (hidden > 0), jnp.inf, hidden)
        return cls(
            size,
            data,
            weighted_spread,
            residual,
            rounding,
            scales.norm(offset),
            ratio(scales.norm(offset * scales.gains), rounding),
            total([hidden] + [plane.slack for plane in planes]),
            exact_fit,
            problem.violation(X),
        )

    @property
    def noise(self) -> Array:
        """The typical error in a computed residual."""
        return TYPICAL_ERROR * epsilon(self.spread) * self.spread

    def allowed_excess(self, tolerances: Tolerances) -> Array:
        return tolerances.residual * self.residual + tolerances.data * self.data

    def as_rounded(self, excess: Array, tolerances: Tolerances) -> Array:
        """Return the error ratio of rounding a minimiser to X, which raised its residual by `excess`."""
        worse = ratio(jnp.maximum(excess, 0) + self.noise, self.allowed_excess(tolerances))
        moved = ratio(jnp.asarray(self.moved), tolerances.X * self.size)
        return jnp.maximum(jnp.maximum(worse, moved), ratio(self.violation, tolerances.membership))

    def judge(self, tolerances: Tolerances, error: Error) -> Array:
        """Return the error from a lack of stationarity, over its limit."""
        # Twice the duality gap. It bounds the square of the residual less that of the least.
        residual, gap = self.residual, error.fit**2 + self.noise**2 + 2 * self.slack
        excess = jnp.minimum(excess_residual(residual, gap), residual + self.noise)
        accuracy = jnp.minimum(
            ratio(error.step + self.moved, tolerances.X * self.size),
            ratio(error.backward, tolerances.backward * self.rounding),
        )
        return jnp.maximum(ratio(excess, self.allowed_excess(tolerances)), accuracy)

    def error_ratio(self, tolerances: Tolerances, found: Correction | None) -> Array:
        """Return the worst error over its tolerance. An exact fit passes before anything is `found`."""
        stationarity = jnp.inf if found is None else found.error_ratio(partial(self.judge, tolerances))
        near = jnp.minimum(ratio(self.apart, tolerances.X * self.size), self.offset)
        unbeatable = ratio(self.residual + self.noise, self.allowed_excess(tolerances))
        stationary = jnp.where(jnp.isinf(self.slack), jnp.inf, jnp.maximum(stationarity, near))
        optimal = jnp.minimum(stationary, jnp.maximum(self.exact_fit / tolerances.backward, unbeatable))
        return jnp.maximum(optimal, ratio(self.violation, tolerances.membership))
