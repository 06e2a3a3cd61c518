"""When an answer is right.

It must lie in each set, its residual must be close to the least, and it must either be close to a minimiser
or be the exact answer for data that differ by rounding. A method hands over a certificate, and all three are
measured from that and from the given data.
"""

import math
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import when
from jaxnear._core.numerics import divide, epsilon, largest, norm, total
from jaxnear._problem import Problem
from jaxnear._sets.base import Constraint
from jaxnear._sets.blocks import round_into
from jaxnear._verifier.correction import BACKWARD_ERROR, Error, Imbalance, Preconditioner, ratio
from jaxnear._verifier.normals import Support, second_difference, spring
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tangent import derivative_limit

# If directions were too weak to resolve, a minimiser is taken to be at most this many times larger than X.
# An ill-posed fit has already blown X up along its weak directions, and then fails.
_HORIZON = 30
_CANCELLATION = 10  # times A. Beyond it, the rounding of an X that has blown up would make any fit exact
_EIGENVECTORS = 2  # times √n: the further ε by which a decomposition of X errs


class Standard(NamedTuple):
    """The largest errors that are let through."""

    X: Array | float  # relative to X
    residual: Array | float  # above the least one, relative to it
    data: Array | float  # and further, relative to A
    membership: Array | float
    backward: Array | float  # the change in A that excuses a larger error in X, in units of `rounding`

    @classmethod
    def of(cls, like: Array, tol: Array | None = None, aim: bool = False) -> "Standard":
        """Return what counts as right, or what a method that can do better should `aim` for.

        The first is two or three times stricter than the errors that the manual calls wrong, since some of
        the measurements are estimates. A loose `tol` asks for less.
        """
        if jnp.finfo(like.dtype).bits == 64:
            base = cls(1e-6, 1e-7, 1e-8, 3e-7, 0.1) if aim else cls(3e-4, 5e-6, 5e-8, 3e-7, 0.6)
        else:
            base = cls(3e-3, 1e-3, 2e-6, 3e-4, 0.1) if aim else cls(2e-2, 5e-3, 8e-5, 3e-4, 0.6)
        if tol is None:
            return base
        asked = cls(jnp.sqrt(tol), jnp.sqrt(tol) / 10, 5 * tol, 30 * tol, 0.0)
        return cls(*(jnp.maximum(*pair) for pair in zip(base, asked, strict=True)))


class Certificate(NamedTuple):
    """A method's answer, and its reasons."""

    X: Array
    normals: tuple[tuple[Constraint, Array], ...] = ()  # outward, of each set, and adding up to −∇f
    normal: Array | None = None  # the same, where it is exact by construction
    misfit: Array | None = None  # of the minimiser before it was rounded, if the method knows it better
    discarded: Array | None = None  # the part of the misfit that a rank's truncation accounts for
    resolved: Array | bool = False  # no direction in which X may move was too weak to be resolved


class Verdict(NamedTuple):
    """`doubt` and `shortfall` are the worst error over its limit and over its aim, for each part."""

    X: Array  # rounded into its set
    optimality: Array
    doubt: Array
    shortfall: Array
    step: Array  # X − step is nearer the minimiser, if the set is affine
    kink: Array  # what a change of face within the error would do to a derivative, over its limit
    misfit: Array | None = None  # that balances the normals
    residual: Array | None = None  # the norm of X's own misfit, if that was computed

    @property
    def is_right(self) -> Array:
        return jnp.all(self.doubt <= 1)

    @property
    def is_balanced(self) -> Array:
        """Whether X is stationary even in entries that are too small to make it wrong, but set its face."""
        return self.optimality <= epsilon(self.optimality) ** 0.5


def verify_projection(
    problem: Problem, X: Array, shift: Array | float | None = None, tol: Array | None = None
) -> Verdict:
    """Judge an answer without B, C and weights, where a change in A moves the minimiser no further.

    X is a set's own projection of A, which defines the set, so only rounding can have left it outside. Or it
    is the projection of A + `shift` onto a nearby set, and has yet to be moved into this one.
    """
    rounded = round_into(problem.blocks, X)
    optimality = violation = _violation(problem, rounded)
    limit, aim = Standard.of(X, tol), Standard.of(X, tol, aim=True)
    doubt = shortfall = ratio(violation, limit.membership)
    if shift is not None:
        moved, apart = norm(shift + jnp.zeros_like(X)), norm(rounded - X)
        size, data, residual = norm(X), norm(problem.A), norm(X - problem.A)
        optimality = jnp.maximum(violation, divide(moved, data + size) + divide(apart, size))
        near = ratio(apart, jnp.minimum(aim.X * size, limit.residual * residual + limit.data * data))
        rounding = BACKWARD_ERROR * epsilon(X) * data
        doubt = largest([doubt, near, ratio(moved, jnp.maximum(limit.X * size, rounding))])
        shortfall = jnp.maximum(shortfall, ratio(moved, jnp.maximum(aim.X * size, rounding)))
    return _verdict(rounded, optimality, doubt, shortfall, jnp.zeros_like(X), limit)


def _verdict(
    X: Array, optimality: Array, doubt: Array, shortfall: Array, step: Array, limit: Standard
) -> Verdict:
    """A small imbalance is no comfort in an answer that is refused, so that reports its estimated error."""
    error = jnp.where(jnp.max(doubt) > 1, jnp.minimum(jnp.max(doubt) * limit.X, 1), 0)
    return Verdict(X, jnp.maximum(optimality, error), doubt, shortfall, step, jnp.zeros_like(optimality))


def verify(
    scales: Scales,
    certificate: Certificate,
    preconditioner: Preconditioner,
    tol: Array | None = None,
    differentiated: Array | bool = False,
    is_last: Array | bool = False,
) -> Verdict:
    """Judge an answer by its certificate.

    If it is `differentiated`, look for a kink within its error. If it `is_last`, spare no effort on it.
    """
    problem = scales.problem
    X = round_into(problem.blocks, certificate.X)
    misfit = problem.misfit(X)
    supports = [Support.near(scales, block, X, normal) for block, normal in certificate.normals]
    normals = [support.normal for support in supports]
    if certificate.normal is not None:
        normals.append(certificate.normal)
    stationary = misfit if certificate.misfit is None else certificate.misfit
    discarded = 0 if certificate.discarded is None else certificate.discarded
    imbalance = Imbalance.at(scales, preconditioner, X, stationary - discarded, normals)
    imbalance = imbalance._replace(stiffness=sum((support.stiffness for support in supports), 0.0))
    evidence = _Evidence.of(imbalance, misfit, supports, certificate.resolved)

    limit, aim = Standard.of(X, tol), Standard.of(X, tol, aim=True)
    needed = evidence.doubt(aim, jnp.full_like(evidence.size, jnp.inf)) > 1
    found = imbalance.correct(misfit - discarded, aim.X, partial(evidence.judge, aim), needed, differentiated)
    if preconditioner.shifted is not None:
        springs = [spring(scales, *claim, X) for claim in certificate.normals]
        needed = is_last & (evidence.doubt(limit, found.doubt(partial(evidence.judge, limit))) > 1)
        found = imbalance.correct_on_faces(found, misfit, springs, needed)
    doubt, shortfall = (evidence.doubt(s, found.doubt(partial(evidence.judge, s))) for s in (limit, aim))
    terms = norm(imbalance.rounding) / epsilon(X) + norm(evidence.data) + norm(evidence.spread)
    optimality = jnp.maximum(divide(norm(imbalance.size(imbalance.value)), terms), evidence.violation)
    verdict = _verdict(X, optimality, doubt, shortfall, found.step, limit)
    verdict = verdict._replace(misfit=found.misfit, residual=norm(scales.norm(misfit)))
    if not certificate.normals:
        return verdict

    def kink() -> Array:
        error = divide(norm(found.step) + norm(evidence.apart), norm(X)) + optimality
        return largest([second_difference(scales, *claim, X, error) for claim in certificate.normals])

    # An answer that is exact for rounded data may take either side of a kink.
    backward = found.doubt(lambda error: ratio(error.backward, evidence.rounding))
    is_exact = jnp.all(jnp.minimum(backward, evidence.exact_fit) <= 1) & verdict.is_balanced
    bend = when(differentiated & ~is_exact, kink, jnp.zeros_like(optimality))
    return verdict._replace(kink=bend / derivative_limit(X))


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

    @classmethod
    def of(cls, imbalance: Imbalance, misfit: Array, supports: list[Support], resolved: Array | bool) -> Self:
        scales, problem, X = imbalance.scales, imbalance.scales.problem, imbalance.X
        data, (spread, weighted_spread) = scales.norm(problem.weigh(problem.A)), scales.spread_to_fit(X)
        # A part of X that is zero is measured by its share of the whole.
        size = jnp.maximum(scales.norm(X), divide(data, norm(data)) * norm(X))
        error = (BACKWARD_ERROR + _EIGENVECTORS * math.sqrt(min(X.shape))) * epsilon(X)
        rounding = error * (scales.norm(problem.A) + spread)
        offset = total([jnp.zeros_like(X.real)] + [jnp.abs(support.point - X) for support in supports])
        horizon = jnp.where(jnp.isfinite(problem.reach), 2, _HORIZON) * scales.norm(X * scales.gains)
        hidden = jnp.where(resolved, 0, horizon * imbalance.rounding)
        exact = error * jnp.minimum(scales.norm(problem.A) + spread, _CANCELLATION * scales.norm(problem.A))
        exact_fit = ratio(scales.residual(problem.unweigh(misfit), X), exact)
        method = imbalance.preconditioner
        decisive = method.has_faint_directions
        if problem.ridge is not None:  # it alone chooses among exact fits, even if rounding hides it
            decisive |= (problem.ridge > 0) & (exact_fit <= 1)
            exact_fit = jnp.where((problem.ridge > 0) & ~method.is_definite(X), jnp.inf, exact_fit)
        hidden = jnp.where(decisive & (hidden > 0), jnp.inf, hidden)
        return cls(
            size,
            data,
            weighted_spread,
            scales.residual(misfit, X),
            rounding,
            scales.norm(offset),
            ratio(scales.norm(offset * scales.gains), rounding),
            total([hidden] + [support.slack for support in supports]),
            exact_fit,
            _violation(problem, X),
        )

    @property
    def noise(self) -> Array:
        """The typical error in a computed residual."""
        return epsilon(self.spread) * self.spread / 4

    def allowed_excess(self, standard: Standard) -> Array:
        return standard.residual * self.residual + standard.data * self.data

    def judge(self, standard: Standard, error: Error) -> Array:
        """Return the error from a lack of stationarity, over its limit."""
        # Twice the duality gap. It bounds the square of the residual less that of the least.
        residual, gap = self.residual, error.fit**2 + self.noise**2 + 2 * self.slack
        excess = divide(gap, residual + jnp.sqrt(jnp.maximum(residual**2 - gap, 0)))
        excess = jnp.minimum(excess, residual + self.noise)
        accuracy = jnp.minimum(
            ratio(error.step, standard.X * self.size),
            ratio(error.backward, standard.backward * self.rounding),
        )
        return jnp.maximum(ratio(excess, self.allowed_excess(standard)), accuracy)

    def doubt(self, standard: Standard, stationarity: Array) -> Array:
        """Return the worst error over its limit. A fit that is exact needs no stationarity."""
        near = jnp.minimum(ratio(self.apart, standard.X * self.size), self.offset)
        unbeatable = ratio(self.residual + self.noise, self.allowed_excess(standard))
        stationary = jnp.where(jnp.isinf(self.slack), jnp.inf, jnp.maximum(stationarity, near))
        optimal = jnp.minimum(stationary, jnp.maximum(self.exact_fit / standard.backward, unbeatable))
        return jnp.maximum(optimal, ratio(self.violation, standard.membership))


def _violation(problem: Problem, X: Array) -> Array:
    return largest([jnp.zeros((), X.real.dtype), *(block._violation(X) for block in problem.blocks)])
