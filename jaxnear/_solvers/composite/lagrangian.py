"""The method of multipliers, with semismooth Newton steps on the augmented Lagrangian (Li, Sun and Toh 2018).

At multipliers λᵢ, the Lagrangian's gradient is Σ Kᵢᴴ Mᵢ(λᵢ + ρᵢ vᵢ), where Mᵢ is the prox of gᵢ's conjugate,
and its Hessian is Σ ρᵢ Kᵢᴴ Mᵢ′ Kᵢ. Once a step has nearly minimised it, the λᵢ move to the values that the
step predicts, and ρᵢ rises. The images vᵢ are updated and not recomputed, so that ρᵢ does not magnify the
rounding of the fit. Each part of X has its own ρᵢ, step length and multiplier updates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.numerics import divide, epsilon, few_roundings, select, square, total
from jaxnear._linalg.line_search import line_search
from jaxnear._sets.prox import Map
from jaxnear._solvers.composite.conditions import Conditions, Gauge, Iterate, Record, minus, plus, stiffest
from jaxnear._solvers.composite.newton import factored_step, is_small, truncated_step
from jaxnear._solvers.composite.terms import Arrays

_GROWTH = 4  # of ρ. More saves no steps, since each minimisation then takes longer
_FAST = 0.03  # a residual that falls by this factor at an update needs no larger ρ
_DUAL_SHARE = 0.5  # nor does one below this share of the dual residual, which a larger ρ only raises
_NOISE = 3  # in ε. A smaller primal residual is rounding, which ρ magnifies in λ, so ρ is lowered
_IMAGE_NOISE = 0.5  # the same for a set's image, which may be far smaller than Y, and has less rounding
_INEXACTNESS = 0.2  # of a minimisation, relative to the change in the multipliers
_STRIDE = 4  # where the Hessian is singular, damping keeps a step within this many times the size of Y
_NOISE_DAMPING = 30  # and a step due to the gradient's rounding error within the size of Y over this
_MOST_INNER_STEPS = 30  # of one minimisation. The multipliers then move all the same
_PATIENCE, _LAST_TRIES = 60, 5  # steps without a gain: in general, and near the level of rounding
_LAST_IMAGE_TRIES = 30  # replaces _LAST_TRIES if a set acts on an image, which may still gain digits
_NEAR_ROUNDING = 100  # in ε


class State(NamedTuple):
    point: Iterate
    rho: Arrays
    residuals: Arrays  # each term's primal residual at the last update of the multipliers
    caution: Array  # extra damping, set when the line search cuts a step to less than half
    inner_steps: Array
    record: Record


class Lagrangian(Conditions):
    def start(self, point: Iterate, rho: Arrays) -> State:
        record = Record.first(point, rho[-1])
        return State(point, rho, [record.optimality] * len(rho), jnp.zeros_like(rho[-1]), record.idle, record)

    def _working_rho(self, rho: Arrays) -> Arrays:
        """A quadratic term needs no smoothing, so its ρ is far above its curvature."""
        pairs = zip(self.terms, self.geometry.spread(rho), strict=True)
        return [r + term.curvature / epsilon(r) if term.is_quadratic else r for term, r in pairs]

    def _newton_step(
        self, gradient: Array, slopes: list[Map], rho: Arrays, damping: Array, floor: Array, is_factored: bool
    ) -> Array:
        """Solve the damped Newton system. `floor` adds a multiple of I, for a null space common to all Kᵢ."""
        shift = floor * self.geometry.rest(self.terms, rho) if self.geometry.has_images else 0

        def hessian(E: Array) -> Array:
            images = [term.apply(E) for term in self.terms]
            return shift * E + total(
                term.adjoint(r * slope(v) + damping * term.stiffness(r) * v)
                for term, slope, r, v in zip(self.terms, slopes, rho, images, strict=True)
            )

        if is_factored:
            return factored_step(self.scales, hessian, gradient, self.geometry.whitener(self.terms, rho, 0.5))
        return truncated_step(self.scales, hessian, gradient, self.geometry.preconditioner(self.terms, rho))

    def _advance(self, limits: Limits, state: State, steps: Array) -> tuple[State, Progress]:
        geometry, scales, terms, point = self.geometry, self.scales, self.terms, state.point
        rho, gauge, unit = self._working_rho(state.rho), self.gauge(point), few_roundings(point.Y)
        whiten, stiffness = (
            geometry.whitener(terms, rho, 0.5),
            [t.stiffness(r) for t, r in zip(terms, rho, strict=True)],
        )
        arguments = point.arguments(rho)
        linearised = [
            term.prox.linearised(U, 1 / r) for term, U, r in zip(terms, arguments, rho, strict=True)
        ]
        values, slopes = [L.value for L in linearised], [L.derivative() for L in linearised]
        gradient = jnp.where(state.record.optimality <= limits.tol, 0, self.gradient(values))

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
        floor = divide(_NOISE_DAMPING * noise, reach)
        damping = floor + state.caution + divide(scales.norm(whiten(gradient)) / _STRIDE, reach)
        is_factored = is_small(scales.problem, max(v.size for v in (point.Y, *point.images)))
        step = self._newton_step(gradient, slopes, rho, damping, floor, is_factored)
        moves = [term.apply(step) for term in terms]
        changes = [slope(r * move) for slope, r, move in zip(slopes, rho, moves, strict=True)]

        def along(t: Array) -> Arrays:
            return self.respond(
                [U + t * r * move for U, r, move in zip(arguments, rho, moves, strict=True)], rho
            )

        first = scales.inner(gradient, step)

        def slope(t: Array) -> Array:
            return first + total(
                scales.inner(x, move) for x, move in zip(minus(along(t), values), moves, strict=True)
            )

        predicted = plus(values, changes)
        error = jnp.sqrt(geometry.energy(minus(along(jnp.ones_like(first)), predicted), rho))
        error += scales.norm(whiten(self.gradient(predicted)))
        change = jnp.sqrt(geometry.energy(minus(predicted, point.multipliers), rho))
        minimised = error <= _INEXACTNESS * change + noise + unit * size * bool(scales.problem.blocks)
        length = line_search(slope, first, minimised | (first >= 0))

        new = Iterate(
            point.Y + length * step, plus(point.images, moves, length), plus(values, changes, length)
        )
        shortened = divide(-first, length_of(moves) ** 2) / jnp.maximum(length, 1 / _GROWTH)
        state = state._replace(caution=jnp.where(length < 0.5, shortened, state.caution / _GROWTH**2))
        primal, dual = self.residuals(new, gauge)
        record = state.record.after(1, new, jnp.hypot(primal, dual))
        enough = jnp.maximum(_FAST * limits.tol, _DUAL_SHARE * dual)
        state = self._updated(state, new, minimised, gauge, enough)._replace(record=record)

        is_near = record.optimality <= _NEAR_ROUNDING * epsilon(step)
        tries = _LAST_IMAGE_TRIES if geometry.has_images else _LAST_TRIES
        patience = jnp.where(is_near, tries, _PATIENCE + steps // 2)
        return state, record.progress(
            steps + 1, patience, limits.tol, self.proves_infeasible(point, values, rho)
        )

    def _updated(self, state: State, new: Iterate, minimised: Array, gauge: Gauge, enough: Array) -> State:
        """Take the step. Where the Lagrangian is minimised, also move the multipliers and review each ρ."""
        due = minimised | (state.inner_steps >= _MOST_INNER_STEPS)
        changes, rho, residuals = minus(new.multipliers, state.point.multipliers), [], []
        for i, (r, natural) in enumerate(zip(state.rho, gauge.rho, strict=True)):
            energy = self.geometry.energy([changes[i]], [r * self.geometry.spreads[i]])
            residual = jnp.sqrt(divide(energy * natural / r, gauge.energy))
            noise = (_IMAGE_NOISE if self.geometry.spreads[i].ndim else _NOISE) * epsilon(r)
            lags = (residual > _FAST * state.residuals[i]) | jnp.isinf(state.residuals[i])
            lags &= minimised & (residual > jnp.maximum(enough, _GROWTH * noise))
            grown = jnp.minimum(jnp.where(lags, _GROWTH * r, r), stiffest(natural))
            is_noise = (residual <= noise) & (r > _GROWTH * natural)
            grown = jnp.where(is_noise, r / _GROWTH, grown)
            rho.append(natural if self.terms[i].is_quadratic else jnp.where(due, grown, r))
            residuals.append(jnp.where(due, residual, state.residuals[i]))
        point = new._replace(multipliers=select(due, new.multipliers, state.point.multipliers))
        return state._replace(
            point=point, rho=rho, residuals=residuals, inner_steps=jnp.where(due, 0, state.inner_steps + 1)
        )
