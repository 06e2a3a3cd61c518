"""The definition of a wrong answer and of a wrong gradient."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from benchmarks.census.membership import broken_promises, misses
from benchmarks.census.oracle.reference import Reference
from benchmarks.census.problem import Problem, rounded


class Limits(NamedTuple):
    """The largest errors that a user would still call right."""

    residual: float  # above the least residual, relative to it
    data: float  # and further, relative to ‖weights ∘ A‖
    membership: float
    X: float
    gradient: float


LIMITS = {"float32": Limits(1e-2, 1e-4, 1e-3, 5e-2, 1e-1), "float64": Limits(1e-5, 1e-7, 1e-6, 1e-3, 1e-2)}
# A stable method errs by a modest multiple of what rounding the data does. Beyond this one it is at fault.
STABILITY = 30
# The oracle may judge where its own error is at most this part of the limit.
ORACLE_SHARE = 0.1
# The oracle's zeros are this small beside the natural scale, and no relative error exists against them.
ZERO = 1e-10
# An X may refute the oracle only if it is in the sets to the rounding of float64.
FEASIBLE = 1e-14


class Answer(NamedTuple):
    """What jaxnear returned."""

    X: np.ndarray
    status: str
    steps: int
    optimality: float
    gradients: dict[str, np.ndarray]


class Verdict(NamedTuple):
    """One problem's outcome. The faults of a flagged answer are recorded too, but are not held against it."""

    layout: str
    dtype: str
    seed: int
    index: int
    family: str
    variant: str
    status: str
    steps: int
    optimality: float
    oracle_failure: str | None
    representable: bool  # the oracle's X is still right when rounded to the dtype
    faults: list[str]
    gradient_faults: list[str]
    X_judged: bool
    gradient_judged: bool
    gradient_nan: bool

    @property
    def converged(self) -> bool:
        return self.status == "CONVERGED"

    @property
    def wrong(self) -> bool:
        return self.converged and bool(self.faults)

    @property
    def right(self) -> bool:
        return self.converged and not self.faults and self.oracle_failure is None

    @property
    def flagged(self) -> bool:
        """Not converged, although the oracle solves the problem."""
        return not self.converged and self.oracle_failure is None


def judge(
    problem: Problem, reference: Reference, answer: Answer, layout: str, seed: int, index: int
) -> Verdict:
    failure = oracle_failure(problem, reference)
    converged, finite = answer.status == "CONVERGED", bool(np.isfinite(answer.X).all())
    X_judged = finite and not failure and _can_judge_X(problem, reference, answer.X)
    faults = ["X is not finite"]
    if finite:
        faults = _faults(problem, reference, answer.X, X_judged) + broken_promises(problem, answer.X)
    errors = {} if failure or not converged else _gradient_errors(problem, reference, answer)
    finite_errors = {name: error for name, error in errors.items() if np.isfinite(error)}
    limit = LIMITS[problem.dtype].gradient
    return Verdict(
        *(layout, problem.dtype, seed, index, problem.family, problem.variant),
        *(answer.status, answer.steps, answer.optimality, failure),
        representable=not _faults(problem, reference, rounded(reference.X, problem.dtype), judge_X=False),
        faults=faults,
        gradient_faults=[
            f"gradient in {name} off by {e:.2g}" for name, e in finite_errors.items() if e > limit
        ],
        X_judged=converged and X_judged,
        gradient_judged=bool(finite_errors),
        gradient_nan=len(finite_errors) < len(errors),
    )


def oracle_failure(problem: Problem, reference: Reference) -> str | None:
    """Return why the oracle has not solved the problem, or None if it has."""
    if reference.failure:
        return reference.failure
    if not _is_feasible(problem, reference):
        return "the oracle's X misses a set"
    disagreement = abs(problem.residuals(reference.twin) - problem.residuals(reference.X))
    if (disagreement > ORACLE_SHARE * _allowance(problem, reference.X)).any():
        return "not reproducible"
    return None


def _is_feasible(problem: Problem, reference: Reference) -> bool:
    """The oracle's X is excused no rounding of its own entries, or a huge one would meet any bound."""
    worst = max(misses(problem, reference.X, _size_at_zero(problem, reference), roundings=0).values())
    return worst <= ORACLE_SHARE * LIMITS["float64"].membership


def _allowance(problem: Problem, minimiser: np.ndarray) -> np.ndarray:
    """Return how far each of the residuals may exceed the least. A zero column gets the rounding of A."""
    limits, best = LIMITS[problem.dtype], problem.residuals(minimiser)
    if problem.functions:
        # Outliers inflate the objective, so it may rise only by as much as it might without them.
        clean, d = np.minimum(best, problem.without_outliers.residuals(minimiser)), problem.degree
        rise = (clean + limits.residual * clean + limits.data * problem.data_size) ** d - clean**d
        return rise if d == 1 else rise / (np.sqrt(best**2 + rise) + best)
    sizes = problem.residuals(np.zeros(problem.shape))
    return limits.residual * best + limits.data * np.maximum(sizes, np.finfo(problem.dtype).eps * sizes[0])


def _size_at_zero(problem: Problem, reference: Reference) -> float:
    """Return the size that A suggests for X if the minimiser is zero, and otherwise 0."""
    natural = norm(problem.W * problem.without_outliers.observed) / problem.gain
    return natural if norm(reference.X) <= ZERO * natural else 0.0


def _size(problem: Problem, reference: Reference) -> float:
    return _size_at_zero(problem, reference) or norm(reference.X)


def _can_judge_X(problem: Problem, reference: Reference, X: np.ndarray) -> bool:
    limit = LIMITS[problem.dtype].X * _size(problem, reference)
    if not reference.unique or reference.uncertainty > ORACLE_SHARE * limit:
        return False
    is_better = problem.residuals(X)[0] < problem.residuals(reference.X)[0]
    return not (norm(X - reference.X) > limit and is_better and max(misses(problem, X).values()) <= FEASIBLE)


def _faults(problem: Problem, reference: Reference, X: np.ndarray, judge_X: bool) -> list[str]:
    limits = LIMITS[problem.dtype]
    violations = misses(problem, X, _size_at_zero(problem, reference))
    faults = [f"misses {name} by {miss:.2g}" for name, miss in violations.items() if miss > limits.membership]
    # Any member of the sets bounds the least residual from above, even if it is not a minimiser.
    if _is_feasible(problem, reference):
        best, found = problem.residuals(reference.X), problem.residuals(X)
        allowance = np.maximum(_allowance(problem, reference.X), np.finfo(float).tiny)  # A may be zero
        excess = (found - best) / allowance
        if excess[worst := excess.argmax()] > 1:
            where = f" of column {worst - 1}" if worst and len(best) > 2 else ""
            faults.append(
                f"residual{where} {found[worst]:.6g} for {best[worst]:.6g} ({excess[worst]:.3g} allowances)"
            )
    error, size = norm(X - reference.X), _size(problem, reference)
    if judge_X and error > max(limits.X * size, STABILITY * reference.movement):
        faults.append(f"X off by {error / size:.2g} (rounding moves it {reference.movement / size:.2g})")
    return faults


def _gradient_errors(problem: Problem, reference: Reference, answer: Answer) -> dict[str, float]:
    """Return the relative error of each gradient that exists and is well conditioned.

    At a vertex the gradient is zero. The error is then relative to the size that it would have without the
    sets, if B and C were perfectly conditioned.
    """
    in_A = norm(reference.G) + norm(reference.H) * problem.W.max() / problem.gain
    # A change in B acts through the fit, and through the residual.
    through_residual = float(problem.residuals(reference.X)[0]) * norm(problem.right, 2) / problem.gain
    natural = {"A": in_A, "B": in_A * (norm(reference.X @ problem.right) + through_residual)}
    errors = {}
    for name, gradient in reference.gradients.items():
        size = norm(gradient) if norm(gradient) > ZERO * natural[name] else natural[name]
        if STABILITY * reference.gradient_movements[name] < LIMITS[problem.dtype].gradient * size:
            errors[name] = float(norm(answer.gradients[name] - gradient) / size)
    return errors
