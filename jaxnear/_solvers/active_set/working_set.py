"""A lasso with many unknowns and a sparse answer, by a working set (Johnson and Guestrin 2015).

With its signs s fixed, the penalty w‖x‖₁ is the linear term w·sᵀx between the bounds s ∘ x ≥ 0. Each round
sweeps that problem on a few columns of B: those of the nonzero entries, and those that most violate
|∂f/∂xⱼ| ≤ w. The objective falls in every round, and B is never factorised as a whole.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import stored_adjoint
from jaxnear._driver.method import Memory, Method, Outcome, Proposal
from jaxnear._jax.loop import Progress, report, while_loop
from jaxnear._jax.numerics import epsilon, few_roundings, norm
from jaxnear._jax.platforms import in_double_precision
from jaxnear._linalg import lapack
from jaxnear._linalg.products import set_diagonal
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._solvers.active_set.parts import swept
from jaxnear._solvers.active_set.task import Task
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict

_CAPACITY = 128  # columns. A round costs their cube
_LEAST_UNKNOWNS = 256  # with fewer, the splitting's factorisation takes only milliseconds
_FULL = 0.9  # of the capacity. A larger support leaves too little room for columns to enter
_MOST_ROUNDS = 12  # three to six are usual


class _State(NamedTuple):
    x: Array
    misfit: Array
    gradient: Array
    is_open: Array  # some entry violates the optimality conditions
    rounds: Array


class WorkingSet(Method):
    """It counts as one step, as the sweep does."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        p, q = problem.shape
        return problem.B is not None and problem.C is None and q == 1 and p >= _LEAST_UNKNOWNS

    def propose(self, state: None, running: Array) -> Proposal:
        """Search in float64, where far more supports pass. `tol=0` asks for steps, so it is refused."""
        problem, limits, zeros = self.problem, self.request.limits, self.problem.zeros()
        blank = _State(zeros, jnp.zeros_like(problem.A), zeros, jnp.asarray(True), jnp.int32(0))
        operands = problem, limits.max_steps, jnp.full_like(limits.tol, epsilon(zeros))
        x, misfit, gradient, is_open, _ = in_double_precision(_search, blank, operands)
        normals, attained = ((problem.blocks[0], -gradient),), ~is_open & (limits.tol > 0)
        certificate = Stationary(x, Preconditioner(None), normals, misfit=misfit, attained=attained)
        return Proposal(certificate, details=gradient)

    def conclude(self, state: None, details: Array, verdict: Verdict) -> Outcome:
        """A later solve may start the splitting from here, so the memory is laid out as that method's.

        It holds the iterate X − ∇f / ρ, with f's curvature for ρ, and a ρ for the set, ridge and weights.
        """
        problem, limits, X, gradient = self.problem, self.request.limits, verdict.X, details
        progress = Progress(jnp.int32(1), verdict.optimality, jnp.asarray(False), jnp.asarray(True))
        if limits.listener is not None:
            report(limits.listener, progress, verdict.is_right)
        copies = 1 + (problem.ridge is not None) + (problem.weights is not None)
        memory = Memory((X - gradient * Scales.of(problem).units ** 2,), (jnp.ones(copies, X.dtype),))
        return Outcome(progress=progress, memory=memory)


def _search(blank: _State, operands: tuple[Problem, Array, Array]) -> _State:
    (problem, max_steps, rounding), zeros = operands, blank.x
    ((weight, is_nonnegative),), gains = problem.forms, Scales.of(problem).gains

    def violations(gradient: Array) -> Array:
        return (-gradient if is_nonnegative else jnp.abs(gradient)) - weight

    def advance(state: _State) -> _State:
        x = state.x
        chosen = _leading(jnp.where(x != 0, jnp.inf, violations(state.gradient)))
        is_positive = (jnp.where(x != 0, x, -state.gradient)[chosen] >= 0) | is_nonnegative
        infinity, small = jnp.full_like(x[chosen], jnp.inf), _restricted(problem, chosen)
        task = Task(
            small,
            start=x[chosen],
            lower=jnp.where(is_positive, 0, -infinity),
            upper=jnp.where(is_positive, infinity, 0),
            linear_term=jnp.where(is_positive, -weight, weight),  # which a task subtracts
            max_steps=max_steps,
            rounding=rounding,
            axis=None,
        )
        found = swept(task, Scales.of(small), None)  # the Hessian's inverse would start with too many free
        x = x.at[chosen].set(found.X)
        gradient = problem.gradient(x, found.misfit)
        # The twin of a column in use violates its condition by rounding.
        noise = few_roundings(x) * (weight + gains * norm(found.misfit))
        is_open = jnp.any((x == 0) & (violations(gradient) > noise)) | ~jnp.all(found.finished)
        return _State(x, found.misfit, gradient, is_open, state.rounds + 1)

    def unfinished(state: _State) -> Array:
        return state.is_open & (jnp.sum(state.x != 0) < _FULL * _CAPACITY) & (state.rounds < _MOST_ROUNDS)

    misfit = problem.misfit(zeros)
    last = while_loop(
        unfinished, advance, blank._replace(misfit=misfit, gradient=problem.gradient(zeros, misfit))
    )
    return last._replace(is_open=last.is_open | ~_is_regular(problem, last.x))


def _leading(column: Array) -> Array:
    """Return the places of the greatest entries. In any dtype but float32, a CPU would sort them all."""
    return lax.top_k(column[:, 0].astype(jnp.float32), _CAPACITY)[1]


def _restricted(problem: Problem, chosen: Array) -> Problem:
    assert problem.B is not None
    return problem._replace(B=problem.B[:, chosen], blocks=())


def _is_regular(problem: Problem, x: Array) -> Array:
    """Return whether the columns of the support are so independent that half of the digits are left."""
    chosen = _leading(x != 0)
    small = _restricted(problem, chosen)
    assert small.B is not None
    columns = small.weigh(small.B) * Scales.of(small).units.T * (x[chosen].T != 0)
    return lapack.is_definite(set_diagonal(stored_adjoint(columns) @ columns, 1 - epsilon(x) ** 0.5))
