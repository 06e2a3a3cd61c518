"""When an answer is right.

It must lie in each set, its residual must be close to the least, and it must either be close to a minimiser or
be the exact answer for data that differ by rounding. A method hands over a certificate, and all three are
measured from that and from the given data.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import when
from jaxnear._core.numerics import divide, epsilon, largest, norm, total
from jaxnear._linalg.coordinates import Scaling
from jaxnear._problem import Problem
from jaxnear._sets.base import Constraint
from jaxnear._sets.blocks import round_into
from jaxnear._verifier.correction import BACKWARD_ERROR, Error, Imbalance, Preconditioner, ratio
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tangent import derivative_limit

# If directions were too weak to resolve, a minimiser is taken to be at most this many times larger than X.
# An ill-posed fit has already blown X up along its weak directions, and then fails.
_HORIZON = 30
_EIGENVECTORS = 2  # times √n: the further ε by which a decomposition of X errs
_SAFETY = 10  # an error may be concentrated in a few entries


class Standard(NamedTuple):
    """The largest errors that are let through."""

    X: Array | float  # relative to X
    residual: Array | float  # above the least one, relative to it
    data: Array | float  # and further, relative to A
    membership: Array | float

    @classmethod
    def of(cls, like: Array, tol: Array | None = None, aim: bool = False) -> "Standard":
        """Return what counts as right, or what a method that can do better should `aim` for.

        The first is two or three times stricter than the errors that the manual calls wrong, since some of
        the measurements are estimates. A loose `tol` asks for less.
        """
        if jnp.finfo(like.dtype).bits == 64:
            base = cls(1e-6, 1e-7, 1e-8, 3e-7) if aim else cls(3e-4, 5e-6, 5e-8, 3e-7)
        else:
            base = cls(3e-3, 1e-3, 2e-6, 3e-4) if aim else cls(2e-2, 5e-3, 8e-5, 3e-4)
        if tol is None:
            return base
        asked = cls(jnp.sqrt(tol), jnp.sqrt(tol) / 10, 5 * tol, 30 * tol)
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
    misfit: Array | None = None  # that balances the normals
    kink: Array | float = (
        0.0  # what a change of face within the error would do to a derivative, over its limit
    )

    @property
    def is_right(self) -> Array:
        return jnp.all(self.doubt <= 1)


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
    doubts = [ratio(violation, limit.membership)] * 2
    if shift is not None:
        moved, apart = norm(shift + jnp.zeros_like(X)), norm(rounded - X)
        size, data, residual = norm(X), norm(problem.A), norm(X - problem.A)
        optimality = jnp.maximum(violation, divide(moved, data + size) + divide(apart, size))
        near = ratio(apart, jnp.minimum(aim.X * size, limit.residual * residual + limit.data * data))
        doubts = [
            jnp.maximum(ratio(moved, jnp.maximum(share * size, BACKWARD_ERROR * epsilon(X) * data)), worst)
            for share, worst in ((limit.X, jnp.maximum(doubts[0], near)), (aim.X, doubts[0]))
        ]
    return _verdict(rounded, optimality, *doubts, jnp.zeros_like(X), limit)


def _verdict(
    X: Array, optimality: Array, doubt: Array, shortfall: Array, step: Array, limit: Standard
) -> Verdict:
    """A small imbalance is no comfort in an answer that is refused, so that one reports its estimated error."""
    error = jnp.where(jnp.max(doubt) > 1, jnp.minimum(jnp.max(doubt) * limit.X, 1), 0)
    return Verdict(X, jnp.maximum(optimality, error), doubt, shortfall, step)


def verify(
    scales: Scales,
    certificate: Certificate,
    preconditioner: Preconditioner,
    tol: Array | None = None,
    differentiated: Array | bool = False,
) -> Verdict:
    problem = scales.problem
    X = round_into(problem.blocks, certificate.X)
    eps, misfit = epsilon(X), problem.misfit(X)
    pairs = [_nearest_normal(scales, block, X, normal) for block, normal in certificate.normals]
    normals = [normal for _, normal in pairs] + [certificate.normal] * (certificate.normal is not None)
    stationary = misfit if certificate.misfit is None else certificate.misfit
    discarded = 0 if certificate.discarded is None else certificate.discarded
    imbalance = Imbalance.at(scales, preconditioner, X, stationary - discarded, normals)
    claims = zip(certificate.normals, pairs, strict=True)
    imbalance = imbalance._replace(
        stiffness=sum(block._bend() * norm(n) for (block, _), (_, n) in claims if block._bend() is not None)
    )

    residual, data = scales.residual(misfit, X), scales.norm(problem.weigh(problem.A))
    # A part of X that is zero is measured by its share of the whole.
    size = jnp.maximum(scales.norm(X), divide(data, norm(data)) * norm(X))
    spread, weighted_spread = scales.spread_to_fit(X)
    rounding = (
        (BACKWARD_ERROR + _EIGENVECTORS * math.sqrt(min(X.shape))) * eps * (scales.norm(problem.A) + spread)
    )
    offset = total([jnp.zeros_like(X.real)] + [jnp.abs(projection - X) for projection, _ in pairs])
    apart = scales.norm(offset)
    slackness = total([0.0] + [jnp.abs(scales.inner(normal, projection - X)) for projection, normal in pairs])
    horizon = jnp.where(jnp.isfinite(problem.reach), 2, _HORIZON) * scales.norm(X * scales.gains)
    hidden = jnp.where(certificate.resolved, 0, horizon * imbalance.rounding)
    violation = _violation(problem, X)

    noise = eps * weighted_spread / 4
    near = ratio(scales.norm(offset * scales.gains), rounding)
    exact_fit = ratio(scales.residual(scales.unweighted(misfit), X), rounding)

    def judge(standard: Standard, error: Error) -> Array:
        # Twice the duality gap. It bounds the square of the residual less that of the least.
        gap = error.fit**2 + noise**2 + 2 * (slackness + hidden)
        excess = jnp.minimum(
            divide(gap, residual + jnp.sqrt(jnp.maximum(residual**2 - gap, 0))), residual + noise
        )
        accuracy = jnp.minimum(ratio(error.step, standard.X * size), ratio(error.backward, rounding))
        return jnp.maximum(ratio(excess, standard.residual * residual + standard.data * data), accuracy)

    def doubt(standard: Standard, stationarity: Array) -> Array:
        stationarity = jnp.maximum(stationarity, jnp.minimum(ratio(apart, standard.X * size), near))
        unbeatable = ratio(residual + noise, standard.residual * residual + standard.data * data)
        optimal = jnp.minimum(stationarity, jnp.maximum(exact_fit, unbeatable))
        return jnp.maximum(optimal, ratio(violation, standard.membership))

    limit, aim = Standard.of(X, tol), Standard.of(X, tol, aim=True)
    needed = doubt(aim, jnp.full_like(size, jnp.inf)) > 1
    found = imbalance.correct(misfit - discarded, aim.X, partial(judge, aim), needed, differentiated)
    terms = norm(imbalance.rounding) / eps + norm(data) + norm(weighted_spread)
    optimality = jnp.maximum(divide(norm(imbalance.size(imbalance.value)), terms), violation)
    doubts = (doubt(standard, found.doubt(partial(judge, standard))) for standard in (limit, aim))
    verdict = _verdict(X, optimality, *doubts, found.step, limit)._replace(misfit=found.misfit)
    if not certificate.normals:
        return verdict

    def kink() -> Array:
        error = divide(norm(found.step) + norm(apart), norm(X)) + optimality
        return largest([_kink(scales, *claim, X, error) for claim in certificate.normals])

    # An answer that is exact for rounded data may take either side of a kink.
    is_exact = jnp.minimum(found.doubt(lambda error: ratio(error.backward, rounding)), exact_fit) <= 1
    bend = when(differentiated & ~jnp.all(is_exact), kink, jnp.zeros_like(optimality))
    return verdict._replace(kink=bend / derivative_limit(X))


def _violation(problem: Problem, X: Array) -> Array:
    return largest([jnp.zeros((), X.real.dtype), *(block._violation(X) for block in problem.blocks)])


def _outward(scales: Scales, block: Constraint, X: Array, normal: Array) -> tuple[Scaling, Array, Array]:
    """Return coordinates, X + length·normal in them, and the length at which neither term swamps the other."""
    coordinates = scales.coordinates(block._changes)
    Y, N = coordinates.to_y(X), coordinates.pull(normal)
    # A normal far below what f's curvature makes of X is mostly rounding, and must not be blown up.
    least = epsilon(X) ** 0.5 * scales.norm(coordinates.pull(X * scales.gains) * scales.gains)
    length = divide(scales.norm(Y), jnp.maximum(scales.norm(N), least))
    length = jnp.where(length > 0, length, 1)
    return coordinates, Y + length * N, length


def _nearest_normal(scales: Scales, block: Constraint, X: Array, normal: Array) -> tuple[Array, Array]:
    """Return a point of the set near X, and a true normal there near the one that is claimed."""
    polyhedron = block._polyhedron(jnp.zeros_like(X.real))
    if polyhedron is not None and len(scales.problem.blocks) < 2 and not jnp.iscomplexobj(X):
        return X, polyhedron.nearest_normal(X, normal, scales.gains)
    coordinates, Z, length = _outward(scales, block, X, normal)
    projection = block._projector(coordinates)(Z)
    true = coordinates.push(Z - projection) / length
    return coordinates.to_x(projection), jnp.where(scales.norm(normal) > 0, true, 0)


def _kink(scales: Scales, block: Constraint, normal: Array, X: Array, error: Array) -> Array:
    """Return the projection's second difference across the error, which is negligible on one smooth face."""
    coordinates, Z, _ = _outward(scales, block, X, normal)
    probe = jnp.sin(jnp.arange(Z.size, dtype=error.dtype) * (Z.size + 0.5) ** 0.5).reshape(Z.shape)
    probe *= (_SAFETY * error + epsilon(X) / derivative_limit(X)) * scales.norm(Z) / scales.norm(probe + 0.1)
    below, at, above = jax.vmap(block._projector(coordinates))(jnp.stack([Z - probe, Z, Z + probe]))
    return divide(norm(below - 2 * at + above), norm(probe))
