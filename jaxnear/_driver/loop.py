"""The only loop that retries: propose, verify, review."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Solver
from jaxnear._jax.loop import while_loop
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import select
from jaxnear._verifier.verdict import Verdict

_MOST_ATTEMPTS = 8  # each gains a digit or more, or changes the method


class _Attempt(NamedTuple):
    state: Any  # what the next attempt starts from
    result: tuple[Any, Verdict]  # the proposal's details, and the verdict on it
    rank: Array  # the worst error ratio. Lower is better, and all up to 1 are equal
    again: Array


def until_verified(solver: Solver, check: Callable[[Any], Verdict], *like: Any) -> tuple[Any, Any, Verdict]:
    """Return the solver's last state, and the details of the answer that is kept with the verdict on it.

    `check` judges a certificate. `like` is data whose spread over devices the results will have.
    """

    def attempt(state: Any, running: Array) -> _Attempt:
        proposal = solver.propose(state, running)
        verdict = check(proposal.certificate)
        state, again = solver.review(proposal, verdict)
        rank = jnp.where(proposal.arrived, jnp.max(verdict.error_ratio), jnp.inf)
        return _Attempt(state, (proposal.details, solver.kept(verdict)), rank, again)

    state, running = solver.first_state(), jnp.asarray(True)
    if state is None or not solver.repeats:
        only = attempt(state, running)
        return only.state, *only.result

    traced = jax.jit(attempt)  # so that asking for its shapes does not trace it twice

    def advance(carry: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
        best, count = carry
        new = traced(best.state, best.again)
        if solver.keeps_best:
            is_better = (count == 0) | (new.rank <= jnp.maximum(best.rank, 1))
            result, rank = select(is_better, (new.result, new.rank), (best.result, best.rank))
            new = new._replace(result=result, rank=rank)
        return new._replace(again=new.again & (count + 1 < _MOST_ATTEMPTS)), count + 1

    state, running = alike((state, running), *like)
    shapes = jax.eval_shape(traced, state, running)
    blank, rank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (shapes.result, shapes.rank))
    first = _Attempt(state, blank, rank, running), jnp.zeros((), jnp.int32)
    last, _ = while_loop(lambda carry: carry[0].again, advance, first)
    return last.state, *last.result
