"""The affine sets that `fits` has a formula for: one fit gives X, and others refine it."""

from typing import Any

from jax import Array

from jaxnear._driver.method import Outcome, Request
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import norm, ratio
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.refinement import iterative_refinement
from jaxnear._problem.fits import Fit, fit_for
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms
from jaxnear._solvers.direct.closed_form import Refining
from jaxnear._solvers.direct.derivative import Affine
from jaxnear._verifier.verdict import Verdict

# A fit can be off by ε κ² of its input, and a correction by ε κ of itself. Refinement stops once
# ‖correction‖ ≤ _SETTLED·‖X‖, and one correction is enough until κ nears 1/√ε.
_SETTLED = 0.01
_MOST_REFINEMENTS = 10  # by then the verifier's steps do better


class _Fitted(Affine):
    fit: Fit
    target: Array  # the A of `problem.plain()`. It gives `linear_transpose` the shape and dtype

    def invert(self, gradient: Array, scale: Array | None = None) -> Array:
        return self.fit.invert(gradient, self.target)


class SubspaceFit(Refining):
    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        plain = problem.plain()
        (block,), (form,) = plain.blocks, plain.forms
        fit, project = fit_for(plain, form), block._prox(Scaling()).at(1.0)
        X = project(plain.zeros())
        is_zero = isinstance(form, forms.Ties | forms.HermitianEigenvector)
        X = X + fit(plain.A if is_zero else -plain.misfit(X))

        def correct(X: Array, count: Array) -> tuple[Array, Array]:
            step = fit(plain.misfit(X))
            X, change = X - step, ratio(norm(step), norm(X - step))
            # The cancellation leaves rounding error outside the set, where no fit would remove it.
            return when(change > _SETTLED, lambda: project(X), X), change

        self.first, _ = iterative_refinement(correct, X, _SETTLED, _MOST_REFINEMENTS, plain)
        self.system = _Fitted(self.problem, fit, plain.A)
        self.preconditioner = fit.preconditioner(plain.A, block)

    def system_at(self, details: None) -> Affine:
        return self.system

    def conclude(self, state: Any, details: None, verdict: Verdict) -> Outcome:
        return self.outcome(system=self.conditions(None, self.is_doubtful), root=self.system.root(verdict))
