"""Other people's solvers, each in the best formulation that we found for it."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from benchmarks.families import Instance, instance
from benchmarks.timing import distance


class Answer(NamedTuple):
    seconds: float
    X: Any
    solver: str


def _unit(M: Any) -> Any:
    """Return the power of two nearest to the typical length of a column of B, or of a row of C.

    Dividing by it rounds nothing, makes SCS 4 to 6 times faster, and makes cvxpylayers' gradients accurate.
    """
    return 2.0 ** np.round(np.log2(np.linalg.norm(M) / np.sqrt(min(M.shape))))


def scaled(problem: Instance) -> Instance:
    A, B, C, X = problem
    return Instance(A / _unit(B) / _unit(C), B / _unit(B), C / _unit(C), X)


def _member(name: str, n: int) -> tuple[cp.Variable, list[cp.Constraint]]:
    in_cone = name in ("PSD", "Correlation")
    X = cp.Variable((n, n), PSD=in_cone)
    rules = [] if in_cone else [X >= 0]
    rules += [cp.diag(X) == 1] * (name == "Correlation")
    rules += [cp.sum(X, axis=1) == 1] * name.endswith("Stochastic")
    rules += [cp.sum(X, axis=0) == 1] * (name == "DoublyStochastic")
    return X, rules


def _as_residual(name: str, A: Any, B: Any, C: Any) -> tuple[cp.Problem, cp.Variable]:
    """The most accurate formulation, and the one that admits parameters.

    The auxiliary Y = X C keeps the constraint matrix at n³ entries, where B X C would make it n⁴.
    """
    (X, rules), Y = _member(name, C.shape[0]), cp.Variable(C.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(A - B @ Y)), [Y == X @ C, *rules]), X


def quadratic(A: Any, B: Any, C: Any, X: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The fastest form of the squared misfit: C is made triangular, and the residual has no variable."""
    Q, R = np.linalg.qr(C.T)
    Y, gram = cp.Variable(X.shape), cp.psd_wrap(scipy.sparse.block_diag([B.T @ B] * len(R), format="csc"))
    objective = cp.quad_form(cp.vec(Y, order="F"), gram) - 2 * cp.sum(cp.multiply(B.T @ A @ Q, Y))
    return objective, [Y == X @ R.T]


def _as_quadratic(name: str, A: Any, B: Any, C: Any) -> tuple[cp.Problem, cp.Variable]:
    X, rules = _member(name, len(C))
    objective, ties = quadratic(A, B, C, X)
    return cp.Problem(cp.Minimize(objective), ties + rules), X


def _solvers(name: str) -> tuple[str, ...]:
    return ("SCS", "Clarabel") if name in ("PSD", "Correlation") else ("SCS", "OSQP", "Clarabel")


def run(problem: cp.Problem, solver: str, tol: float, steps: int, limit: float) -> float | None:
    """Return the solver's own time, without CVXPY's modelling, or `None` if it fails."""
    options = {
        "SCS": {"eps_abs": tol, "eps_rel": tol, "max_iters": steps, "time_limit_secs": limit},
        "OSQP": {"eps_abs": tol, "eps_rel": tol, "max_iter": steps, "time_limit": limit},
        "Clarabel": {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "time_limit": limit},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver.upper(), **options[solver])
        except cp.SolverError:
            return None
    stats = problem.solver_stats
    return stats.solve_time + (stats.setup_time if solver == "SCS" else 0)  # the others include it


@functools.cache
def cvxpy_fastest(name: str, n: int, seed: int) -> Answer:
    """Race the solvers to 1e-8 on the square family. Each is stopped once an earlier one has been faster."""
    data, best = scaled(instance(name, "square", n, seed))[:3], Answer(120.0, None, "")
    for solver in _solvers(name):
        problem, X = _as_quadratic(name, *data)
        elapsed = run(problem, solver, 1e-8, 100_000, best.seconds)
        if elapsed is not None and problem.status == cp.OPTIMAL and elapsed < best.seconds:
            best = Answer(elapsed, X.value, solver)
    if best.X is None:
        raise SystemExit(f"None of CVXPY's solvers finished {name} at n = {n} in {best.seconds:g} s.")
    return best


def cvxpy_most_accurate(name: str, exact: Instance) -> tuple[float, str]:
    """Return the least forward error of any solver at tolerances of 1e-16, on scaled or unscaled data."""
    errors = []
    for data, solver in itertools.product((exact, scaled(exact)), _solvers(name)):
        problem, X = _as_residual(name, *data[:3])
        if run(problem, solver, 1e-16, 5000, 120.0) is not None and X.value is not None:
            errors.append((distance(X.value, exact.X), solver))
    return min(errors)


def lbfgsb(problem: Instance) -> np.ndarray:
    """Minimise over X ≥ 0 with an exact gradient, until the objective stops falling."""
    A, B, C, X = problem
    left, right, linear = B.T @ B, C @ C.T, B.T @ A @ C.T

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = (left @ x.reshape(X.shape) @ right - linear).ravel()
        return x @ (gradient - linear.ravel()) / 2, gradient

    options = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 100_000, "maxfun": 100_000}
    bounds = scipy.optimize.Bounds(0, math.inf)
    found = scipy.optimize.minimize(
        objective, np.zeros(X.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.x.reshape(X.shape)


def corr_nearest(A: np.ndarray) -> np.ndarray:
    import statsmodels.stats.correlation_tools

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it runs to its limit of 100 n iterations, and says so
        return statsmodels.stats.correlation_tools.corr_nearest(A)


def cvxpylayer(name: str, sample: Instance) -> Callable[[Array, Array, Array], Array]:
    from cvxpylayers.jax import CvxpyLayer

    parameters = [cp.Parameter(M.shape) for M in sample[:3]]
    problem, X = _as_residual(name, *parameters)
    layer = CvxpyLayer(problem, parameters=parameters, variables=[X])
    b, c = _unit(sample.B), _unit(sample.C)
    return lambda A, B, C: layer(A / (b * c), B / b, C / c, solver_args={"eps": 1e-8})[0]


@jax.vmap
def qpax_layer(A: Array, B: Array, C: Array) -> Array:
    import qpax

    size = B.shape[1] * len(C)
    Q, q = jnp.kron(B.T @ B, C @ C.T), -(B.T @ A @ C.T).ravel()
    rules = jnp.zeros((0, size)), jnp.zeros(0), -jnp.eye(size), jnp.zeros(size)
    return qpax.solve_qp_primal(Q, q, *rules, solver_tol=1e-8, target_kappa=1e-8).reshape(B.shape[1], len(C))


@jax.jit
@jax.vmap
def sinkhorn(A: Array) -> Array:
    """Twenty steps. This is not the Euclidean projection, only the usual cheap way into the set."""

    def step(_: int, X: Array) -> Array:
        X = X / X.sum(1, keepdims=True)
        return X / X.sum(0, keepdims=True)

    return jax.lax.fori_loop(0, 20, step, jnp.exp(A))


def birkhoff() -> Callable[[Array], Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # jaxopt announces that it is no longer maintained
        from jaxopt.projection import projection_birkhoff

    return jax.jit(jax.vmap(projection_birkhoff))
