"""Sets that are not convex: speed beside the usual solvers, and how often the best minimum is found."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

import jaxnear as jn
from benchmarks import multistart, peers_low_rank
from benchmarks.accuracy import Fault
from benchmarks.contest import LEGEND, contest, one_by_one, solver
from benchmarks.timing import Options, Table, distance, require, seconds, side_by_side, times

SAME_DISTANCE = 1e-7  # relative: a peer's distance may be this much higher than the least
RECOVERED = 1e-8
SAME_MINIMUM = {"float64": 1e-6, "float32": 1e-3}  # relative, in the residual
CASES, STARTS = 24, 10
PEERS = ("pymanopt", "alternating least squares")


def low_rank(options: Options) -> Table:
    n, rows = 100 if options.quick else 500, []
    A = 0.5 + 0.5 * np.exp(-0.05 * scipy.linalg.toeplitz(np.arange(n)))

    def as_near(answers: Sequence[np.ndarray]) -> list[Fault | None]:
        distances = np.array([np.linalg.norm(X - A) for X in answers])
        excesses = distances / distances.min() - 1
        return [Fault(1.0, f"**{e:.0e} further**") if e > SAME_DISTANCE else None for e in excesses]

    for rank in options.some((5, 20)):
        peer = functools.partial(peers_low_rank.pymanopt_correlation, A, rank)
        peers = {"pymanopt": peers_low_rank.at_tolerances(peer, 1e-1, 1e-2, 1e-3, 1e-5)}
        outcome = contest(solver(A, jn.Rank(rank) & jn.Correlation()), peers, as_near)
        rows.append([f"correlation, n = {n}, rank {rank}", *outcome.cells(PEERS)])

    rng = np.random.default_rng(0)
    planted, seen = (
        rng.normal(size=(300, 5)) @ rng.normal(size=(5, 200)),
        1.0 * (rng.random((300, 200)) < 0.2),
    )

    def recovered(X: np.ndarray) -> Fault | None:
        error = distance(X, planted)
        return Fault(1.0, f"**off by {error:.0e}**") if error > RECOVERED else None

    solvers = peers_low_rank.pymanopt_completion, peers_low_rank.alternating_least_squares
    tolerances = (1e-3, 1e-4, 1e-5, 1e-6), (1e-7, 3e-8, 1e-8, 1e-9)
    peers = {
        name: peers_low_rank.at_tolerances(functools.partial(solve, planted, seen, 5), *tried)
        for name, solve, tried in zip(PEERS, solvers, tolerances, strict=True)
    }
    outcome = contest(solver(planted, jn.Rank(5), weights=seen), peers, one_by_one(recovered))
    rows.append(["completion, 300×200, rank 5, from 20% of the entries", *outcome.cells(PEERS)])
    note = (
        "The correlations are Gao and Sun's, 0.5 + 0.5·exp(−0.05·abs(i − j)). A peer must come within "
        f"{SAME_DISTANCE:g} of the least distance, or recover the planted matrix to {RECOVERED:g}. Its "
        f"tolerance is in brackets. Our time includes the proof that the minimum is global. {LEGEND}"
    )
    return Table("Low rank", note, ["problem", "jaxnear", "ratio", *PEERS], rows)


def denoising(options: Options) -> Table:
    rows = []
    for height, width, noise in options.some([(50, 50, 0.3), (50, 50, 1.0), (200, 200, 1.0), (8, 92, 0.3)]):
        t, rng = np.arange(height + width - 1) / (height + width), np.random.default_rng(0)
        h = np.exp(-t) * np.cos(30 * t) + 0.5 * np.sin(11 * t) + noise * 0.6 * rng.normal(size=len(t))
        A = scipy.linalg.hankel(h[:height], h[height - 1 :])
        peer = functools.partial(peers_low_rank.cadzow, A, 4, 1e-9)
        (ours, solution), (theirs, X) = side_by_side(solver(A, jn.Rank(4) & jn.Hankel()), peer)
        require(np.linalg.matrix_rank(solution.X) == 4, "the rank")
        status, residuals = (
            jn.Status(int(solution.status)).name,
            np.linalg.norm([solution.X - A, X - A], axis=(1, 2)),
        )
        figures = [*(f"{r:.4f}" for r in residuals), seconds(ours), seconds(theirs), times(theirs / ours)]
        rows.append([f"{height}×{width}", f"{noise:.0%}", f"`{status}`", *figures])
    header = ["matrix", "noise", "status", "residual", "Cadzow's residual", "time", "Cadzow's time", "ratio"]
    return Table("Hankel denoising", "Two sinusoids, one of them damped, at rank 4.", header, rows)


def minima(options: Options) -> Table:
    rows, count = [], 4 if options.quick else CASES
    for layout in options.some(list(multistart.LAYOUTS), 2):
        cases = [multistart.draw(layout, 1, index) for index in range(count)]
        least = [case.least(np.random.default_rng(0), STARTS) for case in cases]
        counts = [
            np.sum([_tally(*pair, dtype) for pair in zip(cases, least, strict=True)], axis=0)
            for dtype in SAME_MINIMUM
        ]
        rows.append([layout, *(f"{double} / {single}" for double, single in zip(*counts, strict=True))])
    note = (
        f"Counts out of {count} small problems, in float64 / float32. B and C are blurs, decays, mixed units "
        "and the like, and the noise is 1% to 100%. The *best known* minimum is the lower of ours and "
        f"SciPy's best from {STARTS} random starts. A proof is *false* if SciPy's is lower, and an answer is "
        "*no minimum* if SciPy improves it from where it is. Residuals within 1e-6 / 1e-3 count as equal. "
        "[multistart.py](../../benchmarks/multistart.py) defines the problems."
    )
    header = ["problem", "best known", "proven", "flagged", "false proofs", "no minimum"]
    return Table("Local and global minima", note, header, rows)


def _tally(case: multistart.Case, least: float, dtype: str) -> list[bool]:
    solution = jn.solve(constraint=case.constraint, **{k: v.astype(dtype) for k, v in case.arguments.items()})
    if solution.status == jn.Status.MAX_STEPS:
        return [False, False, True, False, False]
    beaten = case.residual(solution.X) / (1 + SAME_MINIMUM[dtype])
    is_best, is_proven = beaten <= least, bool(solution.converged)
    return [
        is_best,
        is_proven,
        False,
        is_proven and not is_best,
        case.residual(case.descend(solution.X)) < beaten,
    ]
