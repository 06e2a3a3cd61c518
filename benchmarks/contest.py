"""jaxnear beside several peers on one piece of work, where only a right answer counts."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxnear as jn
from benchmarks.accuracy import Fault
from benchmarks.timing import once, seconds, side_by_side, times

Run = Callable[[], Any]
# The ways to put the work to one peer, by name. Those written in JAX are already compiled.
Formulations = Mapping[str, Run]
Judge = Callable[[Sequence[Any]], list[Fault | None]]

SLOW = 1.0  # seconds. A call that takes longer is timed once, and so is a wrong one that outlasts a turn
TURN = 0.1  # seconds
# A formulation whose first call takes this many times as long as another's is out of the race.
OUTPACED = 3

LEGEND = (
    "A ratio is the time of the fastest peer that is right over ours, so below 1× we lose. Beside a wrong "
    "answer are the number of problems that fail and the largest relative errors."
)


class Sample(NamedTuple):
    """A slow call on only the first `share` of the problems. Its time is scaled up to all of them."""

    run: Run
    share: float

    def __call__(self) -> Any:
        return self.run()


class Entry(NamedTuple):
    formulation: str
    run: Run
    seconds: float
    fault: Fault | None

    def __str__(self) -> str:
        formulation = f" ({self.formulation})" if self.formulation else ""
        return seconds(self.seconds) + formulation + (f", {self.fault.text}" if self.fault else "")


class Outcome(NamedTuple):
    ours: Entry
    peers: dict[str, Entry]

    def cells(self, names: Sequence[str]) -> list[object]:
        """Return our time, the ratio, and the time of each named peer."""
        right = [entry.seconds for entry in self.peers.values() if not entry.fault]
        ratio = times(min(right) / self.ours.seconds) if right else "no peer is right"
        return [self.ours, "none" if self.ours.fault else ratio, *(self.peers.get(n, "") for n in names)]


def compiled(function: Callable[..., Any], *arguments: Any) -> Run:
    """Return the call with its data on the device, after a first call."""
    run = functools.partial(function, *jax.device_put(arguments))
    jax.block_until_ready(run())
    return run


def solver(A: Any, constraint: jn.Constraint, **arguments: Any) -> Run:
    return compiled(lambda A, arguments: jn.solve(A, constraint, **arguments), A, arguments)


def one_by_one(check: Callable[[Any], Fault | None]) -> Judge:
    return lambda answers: [check(answer) for answer in answers]


def contest(ours: Run, peers: Mapping[str, Formulations], judge: Judge) -> Outcome:
    """Time each peer in its fastest formulation that is right, or else in the one that is least often wrong.

    Our call may return a `Solution`. The judge then sees its X, and it must have converged.
    """
    sides = [{"": ours}, *peers.values()]
    calls = [(k, name, run) for k, side in enumerate(sides) for name, run in side.items()]
    elapsed, (solution, *answers) = zip(*(once(run) for *_, run in calls), strict=True)
    is_solution = isinstance(solution, jn.Solution)
    faults = judge(jax.tree.map(_in_double, [solution.X if is_solution else solution, *answers]))
    if is_solution and not solution.converged.all():
        faults[0] = Fault(1.0, "**not converged**" + (f", {faults[0].text}" if faults[0] else ""))

    entries: list[list[Entry]] = [[] for _ in sides]
    for (k, name, run), first, fault in zip(calls, elapsed, faults, strict=True):
        entries[k].append(Entry(name, run, first, fault))
    best, *others = _timed([_finalists(side) for side in entries])
    return Outcome(best, dict(zip(peers, others, strict=True)))


def _in_double(array: Any) -> np.ndarray:
    return np.asarray(array, float)


def _finalists(entries: list[Entry]) -> list[Entry]:
    right = [entry for entry in entries if not entry.fault]
    if not right:
        return [min(entries, key=lambda entry: (entry.fault.share, entry.seconds))]
    return [entry for entry in right if entry.seconds <= OUTPACED * min(other.seconds for other in right)]


def _timed(sides: list[list[Entry]]) -> list[Entry]:
    """Time the quick entries again, in alternating turns, and return the fastest of each side."""
    runs = [entry.run for side in sides for entry in side if entry.seconds < (TURN if entry.fault else SLOW)]
    warm = {run: elapsed for run, (elapsed, _) in zip(runs, side_by_side(*runs, turn=TURN), strict=True)}

    def updated(entry: Entry) -> Entry:
        share = entry.run.share if isinstance(entry.run, Sample) else 1
        return entry._replace(seconds=warm.get(entry.run, entry.seconds) / share)

    return [min(map(updated, side), key=lambda entry: entry.seconds) for side in sides]
