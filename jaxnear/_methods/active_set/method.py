"""Bounds, fixed entries and sums along one axis, where each independent part has few unknowns.

Every part is swept, which is quick and counts as one step. The fallback is `pivot`, for the parts that the
Gram matrix cannot resolve or that the verifier refuses: from where they are, then afresh, and then once more.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Progress
from jaxnear._methods.active_set.derivative import FaceKKT
from jaxnear._methods.active_set.parts import (
    can_sweep,
    nearest_member,
    pivoted,
    shares_products,
    starting_vertex,
    swept,
)
from jaxnear._methods.active_set.preconditioner import no_preconditioner, preconditioner_if
from jaxnear._methods.active_set.task import Task, Vertex
from jaxnear._methods.interface import Memory, Method, Outcome, Proposal, Request
from jaxnear._problem import Problem
from jaxnear._verifier.certificates import Preconditioner, Stationary
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict

_ATTEMPTS = 3


class _State(NamedTuple):
    vertex: Vertex
    wanting: Array  # the parts to pivot on
    attempts: Array
    steps: Array


class Sweeping(Method):
    """The sweep alone."""

    follows_tol = True

    @staticmethod
    def suits(problem: Problem) -> bool:
        return can_sweep(problem) and not shares_products(problem)

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        problem, self.scales = self.problem, Scales.of(self.problem)
        assert problem.polyhedron is not None
        self.polyhedron = lower, upper, axis, total = problem.polyhedron
        # The entries that alone would fit best. Only sums use them.
        merit = -problem.gradient(problem.zeros()) - total * self.scales.gains**2 / 2
        start = starting_vertex(self.polyhedron, merit)
        self.task = Task(problem, start, lower, upper, None, request.limits.max_steps, axis)

    def propose(self, state: Any, running: Array) -> Proposal:
        vertex = swept(self.task, self.scales)
        certificate = self._certificate(vertex, no_preconditioner(self.problem))
        return Proposal(certificate._replace(attained=vertex.finished), details=vertex.side)

    def conclude(self, state: Any, details: Array, verdict: Verdict) -> Outcome:
        problem, X = self.problem, verdict.X
        # A kink within the error of a balanced answer is one that this precision cannot place.
        system = FaceKKT(problem, details, (verdict.kink <= 1) | verdict.is_balanced, self.request.fallback)
        # A start for the splitting, in the layout that stored checkpoints have.
        copies = 1 + (problem.ridge is not None) + (problem.weights is not None)
        memory = Memory((X,), (jnp.ones(copies, X.dtype),))
        return Outcome(None, system, (X, verdict.misfit), Progress(jnp.int32(1), 0.0), memory)

    def _certificate(self, vertex: Vertex, preconditioner: Preconditioner) -> Stationary:
        normals = ((self.problem.blocks[0], vertex.normal),)
        return Stationary(vertex.X, preconditioner, normals, misfit=vertex.misfit, resolved=vertex.resolved)


class Pivoting(Sweeping):
    """The sweep, and then its fallback."""

    def first_state(self) -> _State:
        vertex, start = swept(self.task, self.scales), self.request.start
        if start is not None:  # sweeping is no quicker from a warm start, but pivoting is
            warm = nearest_member(self.polyhedron, start.X)
            vertex = vertex._replace(X=jnp.where(start.usable & ~vertex.finished, warm, vertex.X))
        zero = jnp.zeros((), jnp.int32)
        return _State(vertex, ~vertex.finished, zero, zero + 1)

    def propose(self, state: _State, running: Array) -> Proposal:
        (vertex, _, attempts, steps), wanting = state, state.wanting & running
        start = jnp.where(attempts == 1, self.task.start, vertex.X)
        vertex = pivoted(self.task._replace(start=start), wanting, vertex)
        certificate = self._certificate(vertex, preconditioner_if(jnp.any(wanting), self.problem))
        steps += jnp.max(jnp.where(wanting, vertex.steps, 0))
        return Proposal(certificate, _State(vertex, wanting, attempts + 1, steps), vertex.side)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[_State, Array]:
        state = proposal.state._replace(wanting=verdict.aim_ratio > 1)
        return state, jnp.any(state.wanting) & (state.attempts < _ATTEMPTS)

    def conclude(self, state: _State, details: Array, verdict: Verdict) -> Outcome:
        return super().conclude(state, details, verdict)._replace(progress=Progress(state.steps, 0.0))
