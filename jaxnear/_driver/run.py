"""Running a method to its end: as it stands, or in float64 if it is its own fallback."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.loop import until_verified
from jaxnear._driver.method import Method, Outcome, Request
from jaxnear._jax.groups import in_groups
from jaxnear._jax.numerics import Tree, epsilon, ratio
from jaxnear._jax.platforms import prepared
from jaxnear._problem.problem import Problem
from jaxnear._sets.rounding import round_into
from jaxnear._verifier.losses import rounding_error_ratio
from jaxnear._verifier.tolerances import limits_and_aims
from jaxnear._verifier.verdict import Verdict
from jaxnear._verifier.verify import verify


def run(kind: type[Method], problem: Problem, request: Request) -> tuple[Verdict, Outcome]:
    """Return the verdict on the answer that is kept, and the method's account of it."""
    tol = request.limits.tol if request.has_tol and kind.follows_tol else None
    if (workspace := kind.workspace(problem)) is None:
        return _run(kind, problem, request, tol)

    # `solve` is stored in the jaxpr and traced again at lowering, so it must not close over a tracer.
    problem, is_known = problem.frozen(), request.differentiated is False
    dtype, has_tol, stage = request.dtype, request.has_tol, request.stage

    def solve(problem: Problem, operands: Any) -> tuple[Verdict, Outcome]:
        limits, start, differentiated = operands
        own = Request(limits, start, dtype, has_tol, not is_known and differentiated, stage)
        verdict, outcome = _run_and_round(kind, problem, own)
        # Drop the problem from the result, or batching would copy a shared B for each member.
        return verdict._replace(residual=None, misfit=None), _with_problem(outcome, None)

    operands = request.limits, request.start, request.differentiated
    verdict, outcome = as_fallback(solve, problem, operands, workspace)
    X = round_into(problem.blocks, verdict.X)
    outside = ratio(problem.violation(X), limits_and_aims(X, tol)[0].membership)
    return verdict._replace(X=X).at_least(outside), _with_problem(outcome, problem)


def _with_problem(outcome: Outcome, problem: Problem | None) -> Outcome:
    assert outcome.system is not None
    return outcome._replace(system=outcome.system._replace(problem=problem))


def as_fallback(
    function: Callable[[Problem, Any], Tree],
    problem: Problem,
    operands: Any,
    workspace: int,
    needed: Array | bool = True,
) -> Tree:
    """Return `function(problem, operands)`, in float64 unless a set forbids it.

    The members of a batch go in groups if each needs a `workspace` of that many entries. Those that are not
    `needed` may then be left as zeros.
    """
    rounding = epsilon(problem.A)

    def call(given: tuple[Problem, Any]) -> Tree:
        problem, operands = given
        return function(
            problem.without_noise(rounding) if epsilon(problem.A) < rounding else problem, operands
        )

    program, blank, has_effects = prepared(call, (problem, operands), problem.widens)
    if not workspace or has_effects:  # a callback reports on the whole batch at once
        return program((problem, operands))
    return in_groups(program, jnp.asarray(needed), (problem, operands), blank, workspace)


def _run(
    kind: type[Method], problem: Problem, request: Request, tol: Array | None
) -> tuple[Verdict, Outcome]:
    solver = kind(problem, request)
    check = functools.partial(verify, solver.problem, tol=tol, differentiated=request.differentiated)
    state, details, verdict = until_verified(solver, check, solver.problem, request.limits.max_steps)
    return verdict, solver.conclude(state, details, verdict)


def _run_and_round(kind: type[Method], problem: Problem, request: Request) -> tuple[Verdict, Outcome]:
    """In a wider precision, ask for what the data's default `tol` gives, and judge X again as rounded."""
    tol = request.limits.tol
    if problem.A.dtype == request.dtype:
        return _run(kind, problem, request, tol if request.has_tol else None)
    verdict, outcome = _run(kind, problem, request, jnp.maximum(tol, request.default_tol))
    return verdict.at_least(rounding_error_ratio(problem, verdict.X, request.dtype, tol)), outcome
