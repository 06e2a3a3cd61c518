"""The method of multipliers, with semismooth Newton steps on the augmented Lagrangian (Li, Sun and Toh 2018).

At multipliers λᵢ, the Lagrangian's gradient is Σ Kᵢᴴ Mᵢ(λᵢ + ρᵢ vᵢ), where Mᵢ is the prox of gᵢ's conjugate,
and its Hessian is Σ ρᵢ Kᵢᴴ Mᵢ′ Kᵢ. Once a step has nearly minimised it, the λᵢ move to the values that the
step predicts, and ρᵢ rises. The images vᵢ are updated and not recomputed, so that ρᵢ does not magnify the
rounding of the fit. Each part of X goes at its own pace.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress, iterate
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import divide, epsilon, few_roundings, select, square, total
from jaxnear._linalg.line_search import line_search
from jaxnear._methods.composite.newton import factored_inverse, is_small, newton_step
from jaxnear._methods.composite.terms import Arrays, Geometry, Term
from jaxnear._sets.prox import Map

_GROWTH = 4  # of ρ. More saves no steps, since each minimisation then takes longer
_STIFFEST = 0.75  # as a power of 1/ε: the largest ρ, relative to the natural one
_FAST = 0.03  # a residual that falls by this factor at an update needs no larger ρ
_NOISE = 3  # in ε. So small a residual is rounding, which ρ magnifies in the multipliers. Then ρ falls
_INEXACTNESS = 0.2  # of a minimisation, relative to the change in the multipliers
_STRIDE = 4  # where nothing curves, the damping keeps a step within this many times the size of Y
_NOISE_DAMPING = 30  # and that of rounding alone within this number's inverse
_MOST_INNER_STEPS = 30  # of one minimisation. The multipliers then move all the same
_CLEAR_GAIN = 0.7  # rounding makes the optimality wander by less
_PATIENCE, _LAST_TRIES = 60, 5  # steps without a gain: in general, and near the level of rounding
_NEAR_ROUNDING = 100  # in ε


class Point(NamedTuple):
    Y: Array
    images: Arrays
    multipliers: Arrays


class Gauge(NamedTuple):
    """The natural sizes at a point, for each part: those of multiplier × image, and of multiplier / image."""

    energy: Array
    rho: Arrays


class State(NamedTuple):
    point: Point
    rho: Arrays
    residuals: Arrays  # the primal ones at the last update
    caution: Array  # the damping that short steps have called for
    inner_steps: Array
    best: Point
    optimality: Array  # of the best point
    gained: tuple[Array, Array]  # the optimality at the last clear gain, and the steps since

    @classmethod
    def at(cls, point: Point, rho: Arrays) -> "State":
        unknown, count = jnp.full_like(rho[-1], jnp.inf), jnp.zeros(rho[-1].shape, jnp.int32)
        caution = jnp.zeros_like(unknown)
        return cls(point, rho, [unknown] * len(rho), caution, count, point, unknown, (unknown, count))


class Lagrangian:
    """Minimises the terms less ⟨linear_term, Y⟩. `is_infeasible` sees true multipliers, and their images."""

    def __init__(
        self,
        geometry: Geometry,
        terms: list[Term],
        gauge: Callable[[Point], Gauge],
        linear_term: Array | float = 0.0,
        is_infeasible: Callable[[Point], Array] | None = None,
    ) -> None:
        self.geometry, self.scales, self.terms = geometry, geometry.scales, terms
        self.gauge, self.linear_term, self.is_infeasible = gauge, linear_term, is_infeasible

    def point(self, Y: Array, multipliers: Arrays | None = None) -> Point:
        images = [term.apply(Y) + term.offset for term in self.terms]
        return Point(Y, images, [jnp.zeros_like(v) for v in images] if multipliers is None else multipliers)

    def run(self, state: State, limits: Limits) -> tuple[State, Progress]:
        state = alike(state, limits.max_steps)
        return iterate(partial(self._advance, limits), state, Progress.first(limits.tol), limits)

    def _gradient(self, multipliers: Arrays) -> Array:
        return (
            total(term.adjoint(x) for term, x in zip(self.terms, multipliers, strict=True)) - self.linear_term
        )

    def _arguments(self, point: Point, rho: Arrays) -> Arrays:
        return [x + r * v for x, r, v in zip(point.multipliers, rho, point.images, strict=True)]

    def _respond(self, arguments: Arrays, rho: Arrays) -> Arrays:
        return [term.prox.expand(U, 1 / r)[0] for term, U, r in zip(self.terms, arguments, rho, strict=True)]

    def _optimality(self, point: Point, gauge: Gauge) -> Array:
        """Measure the conditions at the natural ρ, where neither residual can hide the other."""
        geometry, rho = self.geometry, self.geometry.spread(gauge.rho)
        primal = geometry.energy(
            _minus(self._respond(self._arguments(point, rho), rho), point.multipliers), rho
        )
        dual = self.scales.sum(
            square(geometry.whitener(self.terms, rho, 0.5)(self._gradient(point.multipliers)))
        )
        optimality = jnp.sqrt(divide(primal + dual, gauge.energy))
        return jnp.where(jnp.isnan(optimality), jnp.inf, optimality)

    def _working_rho(self, rho: Arrays) -> Arrays:
        """A quadratic term needs no smoothing, so its ρ is far above its curvature."""
        pairs = zip(self.terms, self.geometry.spread(rho), strict=True)
        return [r + term.curvature / epsilon(r) if term.is_quadratic else r for term, r in pairs]

    def _newton_step(
        self, gradient: Array, slopes: list[Map], rho: Arrays, damping: Array, size: int
    ) -> Array:
        def hessian(E: Array) -> Array:
            images = [term.apply(E) for term in self.terms]
            return total(
                term.adjoint(r * slope(v) + damping * term.stiffness(r) * v)
                for term, slope, r, v in zip(self.terms, slopes, rho, images, strict=True)
            )

        if is_factored := is_small(self.scales, size):
            precondition = factored_inverse(
                self.scales, hessian, self.geometry.whitener(self.terms, rho, 0.5), gradient
            )
        else:
            precondition = self.geometry.whitener(self.terms, rho, 1)
        return newton_step(self.scales, hessian, gradient, precondition, is_factored)

    def _advance(self, limits: Limits, state: State, steps: Array) -> tuple[State, Progress]:
        geometry, scales, terms, point = self.geometry, self.scales, self.terms, state.point
        rho, gauge, unit = self._working_rho(state.rho), self.gauge(point), few_roundings(point.Y)
        whiten, stiffness = (
            geometry.whitener(terms, rho, 0.5),
            [t.stiffness(r) for t, r in zip(terms, rho, strict=True)],
        )
        arguments = self._arguments(point, rho)
        linearised = [
            term.prox.linearised(U, 1 / r) for term, U, r in zip(terms, arguments, rho, strict=True)
        ]
        values, slopes = [L.value for L in linearised], [L.derivative() for L in linearised]
        gradient = jnp.where(state.optimality <= limits.tol, 0, self._gradient(values))

        def length_of(images: Arrays) -> Array:
            return jnp.sqrt(total(scales.sum(s * square(v)) for s, v in zip(stiffness, images, strict=True)))

        size = length_of([term.apply(point.Y) for term in terms])
        firmness = [
            r / natural
            for t, r, natural in zip(terms, state.rho, gauge.rho, strict=True)
            if not t.is_quadratic
        ]
        reach = size + jnp.sqrt(gauge.energy * total([jnp.ones_like(size), *firmness]))
        noise = unit * jnp.sqrt(geometry.energy(values, [jnp.where(s > 0, s, 1) for s in stiffness]))
        damping = state.caution + divide(
            scales.norm(whiten(gradient)) / _STRIDE + _NOISE_DAMPING * noise, reach
        )
        step = self._newton_step(
            gradient, slopes, rho, damping, max(v.size for v in (point.Y, *point.images))
        )
        moves = [term.apply(step) for term in terms]
        changes = [slope(r * move) for slope, r, move in zip(slopes, rho, moves, strict=True)]

        def along(t: Array) -> Arrays:
            return self._respond(
                [U + t * r * move for U, r, move in zip(arguments, rho, moves, strict=True)], rho
            )

        first = scales.inner(gradient, step)

        def slope(t: Array) -> Array:
            return first + total(
                scales.inner(x, move) for x, move in zip(_minus(along(t), values), moves, strict=True)
            )

        predicted = _plus(values, changes)
        error = jnp.sqrt(geometry.energy(_minus(along(jnp.ones_like(first)), predicted), rho))
        error += scales.norm(whiten(self._gradient(predicted)))
        change = jnp.sqrt(geometry.energy(_minus(predicted, point.multipliers), rho))
        minimised = error <= _INEXACTNESS * change + noise + unit * size * bool(scales.problem.blocks)
        length = line_search(slope, first, minimised | (first >= 0))

        new = Point(
            point.Y + length * step, _plus(point.images, moves, length), _plus(values, changes, length)
        )
        shortened = divide(-first, length_of(moves) ** 2) / jnp.maximum(length, 1 / _GROWTH)
        state = state._replace(caution=jnp.where(length < 0.5, shortened, state.caution / _GROWTH**2))
        state = self._recorded(self._updated(state, new, minimised, gauge, limits.tol), new, gauge)

        infeasible = jnp.asarray(False)
        if self.is_infeasible is not None:
            touched = [
                v - x / r
                for v, x, r in zip(point.images, _minus(values, point.multipliers), rho, strict=True)
            ]
            infeasible = self.is_infeasible(Point(point.Y, touched, values))
        patience = jnp.where(
            state.optimality <= _NEAR_ROUNDING * epsilon(step), _LAST_TRIES, _PATIENCE + steps // 2
        )
        stalled = (state.gained[1] > patience) | (state.optimality <= limits.tol)
        worst = jnp.max(state.optimality)
        return state, Progress(steps + 1, worst, infeasible, jnp.all(stalled) & (worst > limits.tol))

    def _updated(self, state: State, new: Point, minimised: Array, gauge: Gauge, tol: Array) -> State:
        """Take the step. Where the Lagrangian is minimised, also move the multipliers and review each ρ."""
        due = minimised | (state.inner_steps >= _MOST_INNER_STEPS)
        changes, rho, residuals = _minus(new.multipliers, state.point.multipliers), [], []
        for i, (r, natural) in enumerate(zip(state.rho, gauge.rho, strict=True)):
            energy = self.geometry.energy([changes[i]], [r * self.geometry.spreads[i]])
            residual = jnp.sqrt(divide(energy * natural / r, gauge.energy))
            lags = (residual > _FAST * state.residuals[i]) | jnp.isinf(state.residuals[i])
            lags &= minimised & (residual > jnp.maximum(_FAST * tol, _GROWTH * _NOISE * epsilon(r)))
            grown = jnp.minimum(jnp.where(lags, _GROWTH * r, r), natural * epsilon(r) ** -_STIFFEST)
            is_noise = (residual <= _NOISE * epsilon(r)) & (r > _GROWTH * natural)
            grown = jnp.where(is_noise, r / _GROWTH, grown)
            rho.append(natural if self.terms[i].is_quadratic else jnp.where(due, grown, r))
            residuals.append(jnp.where(due, residual, state.residuals[i]))
        point = new._replace(multipliers=select(due, new.multipliers, state.point.multipliers))
        return state._replace(
            point=point, rho=rho, residuals=residuals, inner_steps=jnp.where(due, 0, state.inner_steps + 1)
        )

    def _recorded(self, state: State, new: Point, gauge: Gauge) -> State:
        optimality = self._optimality(new, gauge)
        gains = optimality < _CLEAR_GAIN * state.gained[0]
        gained = jnp.where(gains, optimality, state.gained[0]), jnp.where(gains, 0, state.gained[1] + 1)
        best, least = select(optimality < state.optimality, (new, optimality), (state.best, state.optimality))
        return state._replace(best=best, optimality=least, gained=gained)


def _plus(xs: Arrays, ys: Arrays, factor: Array | float = 1.0) -> Arrays:
    return [x + factor * y for x, y in zip(xs, ys, strict=True)]


def _minus(xs: Arrays, ys: Arrays) -> Arrays:
    return [x - y for x, y in zip(xs, ys, strict=True)]
