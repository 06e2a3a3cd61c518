"""The derivative of a local minimum, by implicit differentiation of ∇ₛ f(X(point, s)) = 0 at s = 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.numerics import ByPrecision, binary_scale, inner, largest, ratio
from jaxnear._linalg.definite import generous_steps
from jaxnear._linalg.products import adjoint, sandwich
from jaxnear._linalg.steihaug import truncated_cg
from jaxnear._manifolds.interface import Manifold
from jaxnear._problem.kkt import KKTSystem
from jaxnear._problem.problem import Problem
from jaxnear._verifier.tolerances import derivative_limit

_TANGENT_TOL = ByPrecision(1e-6, 1e-11)  # ten ε, or two digits beyond the default `tol`
_MOST_STEPS = 10_000  # of conjugate gradients


class Stationarity(KKTSystem):
    """The root is a step, of value zero. Steps that change the factors but not X are projected out."""

    manifold: Manifold
    point: Any
    is_regular: Array  # the minimum is strict, and the point near enough to it

    def matrix(self, root: Array, problem: Problem) -> Array:
        return self.manifold.matrix(self.point, self.manifold.tangent(self.point, root), problem)

    def conditions(self, root: Array, data: Problem) -> Array:
        def objective(step: Array) -> Array:
            left, right = self.manifold.factors(self.point, self.manifold.tangent(self.point, step), data)
            if right is None:
                X, misfit = left, data.misfit(left)
            else:  # (B L)(Rᴴ C), since forming X first would multiply the condition numbers of B and C
                fit = sandwich(data.B, left, None) @ sandwich(None, adjoint(right), data.C)
                X, misfit = left @ adjoint(right), data.weigh(fit - data.A)
            return (inner(misfit, misfit) + (0 if data.ridge is None else data.ridge * inner(X, X))) / 2

        return jax.grad(objective)(root).conj()

    def solve(self, rhs: Array) -> Array:
        quadratic, unit = self.manifold.model(self.point).quadratic, binary_scale(rhs)
        rhs = quadratic.project(rhs / unit)
        steps = jnp.where(self.is_regular, min(generous_steps(rhs.size), _MOST_STEPS), 0)
        step = truncated_cg(quadratic, rhs, _TANGENT_TOL.of(rhs.dtype), steps).x
        unsolved = quadratic.project(quadratic.hessian(step) - rhs)
        error = ratio(quadratic.length(unsolved), quadratic.length(rhs))
        return nan_unless((error <= derivative_limit(rhs)) | (largest(rhs) == 0), unit * step)
