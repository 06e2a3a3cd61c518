"""Semidefinite least squares, by Mehrotra's predictor and corrector.

Each step is a least-squares problem solved by QR, so the conditioning of M is not squared. General conic
solvers stop at a gap near 1e-8, which leaves X uncertain by 1e-4 or more: too much to judge float64.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.linalg import lapack, solve_triangular

from benchmarks.census.oracle.cones import Orthant, Semidefinite
from benchmarks.census.oracle.description import Region
from benchmarks.census.oracle.optimum import Optimum, column_sizes, eliminate, truncated_svd

# The method takes 15 to 40 steps where it works.
MOST_STEPS = 100
# The part of the way to the boundary that a step may go.
STEP_FRACTION = 0.98
# The spread of the products of slack and multiplier at the end. It bounds the relative error of a gradient.
CENTRALITY = 1e-3
# Towards a zero gap, each slack loses none or all of itself, but half if its multiplier vanishes too.
KINK_MARGIN = 1e-2
# Without a minimiser, X grows as a power of the gap, so the step to a zero gap adds a third or more.
DIVERGENT_GROWTH = 0.05
# A start far smaller than the minimiser stalls the method, which then tries larger ones.
STARTING_FACTORS = (1, 1e3, 1e6)

Cone = Orthant | Semidefinite


class Step(NamedTuple):
    dx: np.ndarray
    ds: list[np.ndarray]
    dy: list[np.ndarray]


class NewtonSystem:
    """The factorised equations for a step from one iterate."""

    def __init__(self, M: np.ndarray, residual: np.ndarray, cones: list[Cone]) -> None:
        self.residual, self.cones = residual, cones
        self.blocks = [cone.linearised() for cone in cones]
        stacked = np.concatenate([M, *(K for K, _ in self.blocks)])
        # Householder's QR is accurate for rows of very different sizes if the largest come first.
        self.order = np.argsort(-abs(stacked).max(1))
        self.factors, self.tau, *_ = lapack.dgeqrf(stacked[self.order], lwork=64 * M.shape[1])
        self.R = self.factors[: M.shape[1]]

    def least_squares(self, rhs: np.ndarray) -> np.ndarray:
        rotated = lapack.dormqr("L", "T", self.factors, self.tau, rhs[self.order, None], 1)[0]
        return solve_triangular(self.R, rotated[: len(self.R), 0], check_finite=False)

    def step(self, mu: float, targets: list[np.ndarray]) -> Step:
        parts = zip(targets, self.blocks, self.cones, strict=True)
        shifted = [t - k - mu * cone.tilt() for t, (_, k), cone in parts]
        dx = self.least_squares(np.concatenate([self.residual, *shifted]))
        ds = [K @ dx + k for K, k in self.blocks]
        return Step(dx, ds, [t - s - c.point() for t, s, c in zip(targets, ds, self.cones, strict=True)])

    def predictor(self) -> Step:
        return self.step(0, [0 * k for _, k in self.blocks])

    def corrector(self, mu: float, predicted: Step, weight: float) -> Step:
        parts = zip(self.cones, predicted.ds, predicted.dy, strict=True)
        return self.step(mu, [cone.target(mu, weight * ds, dy) for cone, ds, dy in parts])

    def length(self, step: Step) -> float:
        changes = zip(2 * self.cones, step.ds + step.dy, strict=True)
        worst = max(-cone.relative(change).min(initial=0) for cone, change in changes)
        return STEP_FRACTION / max(worst, STEP_FRACTION)


def minimise(M: np.ndarray, b: np.ndarray, region: Region, gap: float) -> Optimum:
    """Minimise ‖M x − b‖ over a region with a floor, to a duality gap of gap·‖fit‖·‖residual‖."""
    start, is_guess = _starting_diagonal(M, b, region)
    for factor in STARTING_FACTORS if is_guess else (1,):
        optimum = _minimise_from(M, b, region, factor * start, gap)
        # If M has a null space, a large start would hide that X diverges.
        if not optimum.failure or not optimum.unique:
            break
    return optimum


def _minimise_from(M: np.ndarray, b: np.ndarray, region: Region, start: np.ndarray, gap: float) -> Optimum:
    sizes, order = column_sizes(M), len(start)
    Z = eliminate(region.E, sizes, np.arange(len(sizes)))[1] / sizes[:, None]
    # Every diagonal entry is fixed, or free, or shares a trace with the others.
    x0 = np.linalg.lstsq(region.basis, np.diag(start + region.floor).ravel() - region.origin)[0]
    if len(region.E):
        x0 = x0 + np.linalg.lstsq(region.E, region.f - region.E @ x0)[0]
    Q, reduced = np.linalg.qr(M @ Z)
    size = norm(M @ x0) + norm(M @ region.basis.T @ np.sqrt(np.outer(start, start)).ravel())
    cones = _cones(region, Z, x0, start, mu=size * (size + norm(b)) / order)

    z, system, failure = _follow_path(reduced, Q.T @ (b - M @ x0), Q.T @ M @ x0, cones, gap)
    x = x0 + Z @ z
    unique = len(truncated_svd(reduced)[1]) == Z.shape[1]
    if failure:
        return Optimum(x, unique, failure=failure if unique else "no minimiser found")
    remaining = system.predictor()
    X, dX = region.origin + region.basis @ x, region.basis @ Z @ remaining.dx
    if not unique and norm(X + dX) > (1 + DIVERGENT_GROWTH) * norm(X):
        return Optimum(x, failure="no minimiser found")

    def adjoint(h: np.ndarray, u: np.ndarray) -> np.ndarray:
        padded = np.r_[Q.T @ u, np.zeros(len(system.order) - len(reduced))]
        v = solve_triangular(system.R, solve_triangular(system.R, Z.T @ h, trans="T"))
        return Z @ (v + system.least_squares(padded))

    losses = -np.concatenate([cone.relative(ds) for cone, ds in zip(cones, remaining.ds, strict=True)])
    smooth = (np.minimum(abs(losses), abs(1 - losses)) < KINK_MARGIN).all()
    return Optimum(x, unique, adjoint if smooth else None, bias=2 * norm(dX))


def _starting_diagonal(M: np.ndarray, b: np.ndarray, region: Region) -> tuple[np.ndarray, bool]:
    """Return a diagonal for X − floor·I, and whether its size is only a guess."""
    order = round(np.sqrt(len(region.origin)))
    identity = np.eye(order).ravel()
    if not region.basis[identity > 0].any():
        return region.origin[identity > 0] - region.floor, False
    if len(region.E):
        return np.full(order, region.f[0] / order), False
    return np.full(order, order * norm(b) / norm(M) + region.floor), True


def _cones(region: Region, Z: np.ndarray, x0: np.ndarray, start: np.ndarray, mu: float) -> list[Cone]:
    """State the floor and the bounds for the variable z of x = x0 + Z z, which starts at zero."""
    order, z = len(start), np.zeros(Z.shape[1])
    G = (region.origin + region.basis @ x0).reshape(order, order) - region.floor * np.eye(order)
    cones: list[Cone] = [Semidefinite((region.basis @ Z).T.reshape(-1, order, order).copy(), G, z, mu, start)]
    slacks = np.r_[x0 - region.lower, region.upper - x0]
    if (bounded := np.isfinite(slacks)).any():
        cones.append(Orthant(np.r_[Z, -Z][bounded], slacks[bounded], z, mu))
    return cones


def _follow_path(
    M: np.ndarray, b: np.ndarray, offset: np.ndarray, cones: list[Cone], gap: float
) -> tuple[np.ndarray, NewtonSystem, str | None]:
    """Minimise ‖M z − b‖ over the cones, and end on the central path. The whole fit is offset + M z."""
    z, final_mu, length = np.zeros(M.shape[1]), None, 0.0
    data_size = norm(b + offset)
    for _ in range(MOST_STEPS):
        residual = b - M @ z
        system = NewtonSystem(M, residual, cones)
        products = np.concatenate([cone.values for cone in cones]) ** 2
        if final_mu and length == 1 and abs(products / final_mu - 1).max() < CENTRALITY:
            return z, system, None
        fit_size = max(norm(offset + M @ z), np.sqrt(gap) * data_size)
        wanted_mu = gap * fit_size * (norm(residual) + gap * data_size) / len(products)
        predicted = system.predictor()
        reach = system.length(predicted)
        mu = products.mean() * max(1 - reach, 1 - STEP_FRACTION) ** 2
        if not final_mu and products.mean() < 2 * wanted_mu:
            final_mu = products.mean()
        step = system.corrector(final_mu or max(mu, wanted_mu), predicted, 0 if final_mu else reach**2)
        length = system.length(step)
        try:
            for cone, ds, dy in zip(cones, step.ds, step.dy, strict=True):
                cone.advance(length, ds, dy)
        except np.linalg.LinAlgError:
            break
        z = z + length * step.dx
    return z, system, "the interior-point method stalls"
