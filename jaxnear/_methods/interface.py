"""What a method is given, and what it must provide."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.numerics import Tree, select
from jaxnear._methods.kkt import KKTSystem
from jaxnear._problem import Problem
from jaxnear._verifier.certificates import Certificate
from jaxnear._verifier.verdict import Verdict


class Memory(NamedTuple):
    """What a warm start needs besides X: arrays in the units of X, and numbers without units."""

    lengths: Any
    ratios: Any = ()

    def times(self, unit: Array) -> "Memory":
        return Memory(tuple(unit * length for length in self.lengths), self.ratios)

    @property
    def layout(self) -> list[Any]:
        return [[(jnp.shape(x), jnp.result_type(x)) for x in part] for part in self]


class Start(NamedTuple):
    """A warm start. `memory` may come from another method, and all of it is void unless `usable`."""

    X: Array
    memory: Memory | None
    usable: Array


class Request(NamedTuple):
    """The arguments of a solve that are not part of the problem."""

    limits: Limits
    start: Start | None
    default_tol: float
    has_tol: bool
    wants_steps: bool  # the caller limits or watches them, so a method that has none to speak of will not do
    differentiated: Array
    fallback: bool  # the program includes the methods that only ill-conditioned problems need

    def starting_point(
        self, cold: Tree, template: Memory, read: Callable[[Array, Memory | None], tuple[Tree, Array | bool]]
    ) -> Tree:
        """Return what `read` makes of the warm start, if there is one and it finds that plausible.

        It gets X, and the memory if that is laid out like `template`.
        """
        if self.start is None:
            return cold
        X, memory, usable = self.start
        warm, plausible = read(X, memory if memory is not None and memory.layout == template.layout else None)
        return select(usable & plausible, warm, cold)


class Proposal(NamedTuple):
    """One answer. Of those that have `arrived` at the method's own tolerance, the best is kept."""

    certificate: Certificate
    state: Any = None  # to go on from
    details: Any = None  # that `conclude` needs of the answer that is kept
    arrived: Array | bool = True


class Outcome(NamedTuple):
    """The answer is the verdict's X. Its derivative is that of `system` at `root`, or else that of `X`."""

    X: Array | None = None
    system: KKTSystem | None = None
    root: Any = None
    progress: Progress | None = None  # `None` for a direct method
    memory: Memory | None = None


class Method:
    """One solve of one problem. A method never judges itself.

    The pipeline has it `propose` an answer, verifies that, and lets it `review` the verdict, for as long as
    it wants to try again. Then it must `conclude`. Only `live` carries derivatives.
    """

    follows_tol: ClassVar[bool] = False

    def __init__(self, problem: Problem, request: Request) -> None:
        self.live, self.problem, self.request = problem, problem.frozen(), request

    def first_state(self) -> Any:
        """Return the pytree that the first proposal starts from, or `None` if there is only one."""
        return None

    def propose(self, state: Any, running: Array) -> Proposal:
        """`running` is false for an instance of a batch that is only waiting for the others."""
        raise NotImplementedError

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[Any, Array]:
        """Return the next state, and whether to try again."""
        return proposal.state, jnp.asarray(False)

    def conclude(self, state: Any, details: Any, verdict: Verdict) -> Outcome:
        """`state` is the last one. The details and the verdict are those of the answer that is kept."""
        raise NotImplementedError
