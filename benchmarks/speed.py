"""Warm calls of the public functions, with default settings, beside peers and beside bare factorisations."""

import functools
import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnear as jn
from benchmarks import correlations, peers
from benchmarks.families import ITERATIVE, Instance, family_solver, instance
from benchmarks.timing import Options, Table, distance, once, require, seconds, side_by_side, times, warm


class Trial(NamedTuple):
    """One seed of one comparison."""

    peer: str
    theirs: float
    ours: float
    steps: Any
    remark: str = ""
    bound: bool = False  # the peer was stopped before it finished
    doubt: str = ""  # about our answer. It replaces the remark, whichever seed it comes from


def _row(work: str, trials: Iterable[Trial], as_cost: bool = False) -> list[object]:
    """Report the seed with the median ratio, and the range of all of them.

    The ratio is their time over ours, or with `as_cost` ours over theirs.
    """

    def ratio(trial: Trial) -> float:
        return trial.ours / trial.theirs if as_cost else trial.theirs / trial.ours

    ranked = sorted(trials, key=ratio)
    middle = ranked[len(ranked) // 2]
    steps = np.array([np.asarray(trial.steps) for trial in ranked])
    shown = f"{'≥ ' * middle.bound}{times(ratio(middle))} {'as long' if as_cost else 'as fast'}"
    spread = f" ({times(ratio(ranked[0]))} to {times(ratio(ranked[-1]))})" * (len(ranked) > 1)
    return [
        work,
        middle.peer,
        seconds(middle.theirs),
        seconds(middle.ours),
        f"{steps.mean():.0f} / {steps.max()}",
        shown + spread,
        next((trial.doubt for trial in ranked if trial.doubt), middle.remark),
    ]


def _table(title: str, note: str, rows: Iterable[list[object]]) -> Table:
    header = ["work", "peer", "peer's time", "jaxnear", "steps, mean / most", "ratio", "answers"]
    return Table(title, note, header, list(rows))


def _checked(solve: Callable[..., jn.Solution]) -> Callable[..., jn.Solution]:
    require(bool(solve().converged.all()), "a solve did not converge")
    return solve


def _solver(A: Any, constraint: jn.Constraint, **sides: Any) -> Callable[..., jn.Solution]:
    A, sides = jax.device_put((A, sides))
    return _checked(functools.partial(jn.solve, A, constraint, **sides))


def _family_solver(name: str, problem: Instance) -> Callable[..., jn.Solution]:
    return _checked(family_solver(name, problem))


def _agreement(X: Any, solution: jn.Solution, limit: float, what: str) -> str:
    error = distance(X, np.asarray(solution.X))
    require(error <= limit, f"{what} differs by {error:.1e}")
    return f"differ by {error:.0e}"


def general(options: Options) -> Table:
    n = 16 if options.quick else 64

    def against_cvxpy(name: str, seed: int) -> Trial:
        best = peers.cvxpy_fastest(name, n, seed)
        ours, solution = warm(_family_solver(name, instance(name, "square", n, seed)), 1)
        return Trial(
            best.solver, best.seconds, ours, solution.steps, _agreement(best.X, solution, 1e-4, name)
        )

    def against_lbfgsb(seed: int) -> Trial:
        problem = instance("Nonnegative", "square", n, seed)
        (theirs, X), (ours, solution) = side_by_side(
            lambda: peers.lbfgsb(problem), _family_solver("Nonnegative", problem)
        )
        return Trial("L-BFGS-B", theirs, ours, solution.steps, _agreement(X, solution, 1e-3, "L-BFGS-B"))

    def rows() -> Iterator[list[object]]:
        for name in ("Nonnegative", "PSD") if options.quick else ITERATIVE:
            trials = (against_cvxpy(name, seed) for seed in options.seeds)
            yield _row(f"{name}, n = {n}", trials)
        yield _row(f"Nonnegative, n = {n}", map(against_lbfgsb, options.seeds))

    note = (
        "The square family. CVXPY's entry is the fastest of SCS, OSQP and Clarabel at 1e-8, by the "
        "solver's own clock."
    )
    return _table("General solvers", note, rows())


def published(options: Options) -> Table:
    n, cap = (16, 2000) if options.quick else (128, 20_000)

    def trial(name: str, seed: int) -> Trial:
        solve = _family_solver(name, instance(name, "square", n, seed))
        ours, solution = warm(solve)
        run = functools.partial(solve, method="dykstra", tol=0)
        exact = np.asarray(solve(tol=1e-12).X)
        require(distance(solution.X, exact) <= 1e-6, f"{name} is not within 1e-6")
        jax.block_until_ready(run(max_steps=1))
        steps = cap
        theirs, last = once(lambda: run(max_steps=cap))
        error = distance(last.X, exact)
        if error <= 1e-6:  # it arrived before the cap: find when, and time just that
            steps, last = 50, run(max_steps=50)
            while distance(last.X, exact) > 1e-6 and steps < cap:
                steps, last = steps + 50, run(max_steps=50, init=last)
            theirs, error = once(lambda: run(max_steps=steps))[0], distance(last.X, exact)
        return Trial(
            '`method="dykstra"`',
            theirs,
            ours,
            solution.steps,
            f"its error: {error:.0e} at step {steps:,}",
            error > 1e-6,
        )

    rows = (
        _row(f"{name}, n = {n}", (trial(name, seed) for seed in options.seeds))
        for name in options.some(ITERATIVE)
    )
    note = f'The square family, to a forward error of 1e-6. `method="dykstra"` is stopped at {cap:,} steps.'
    return _table("The iteration of Li and Lim", note, rows)


def correlation(options: Options) -> Table:
    def against_statsmodels(n: int, seed: int) -> Trial:
        A = correlations.uniform(n, seed).A
        peers.corr_nearest(np.eye(2))  # keeps the import out of the time
        theirs, X = once(lambda: peers.corr_nearest(A))
        ours, solution = warm(_solver(A, jn.Correlation()))
        return Trial(
            "corr_nearest", theirs, ours, solution.steps, _agreement(X, solution, 1e-6, "corr_nearest")
        )

    def against_eigh(repair: correlations.Repair) -> Trial:
        A, weights, constraint = jax.device_put((repair.A, repair.weights, repair.constraint))
        (theirs, _), (ours, solution) = side_by_side(
            lambda: jnp.linalg.eigh(A), lambda: jn.solve(A, constraint, weights=weights)
        )
        fault = correlations.find_fault(repair, np.asarray(solution.X))
        doubt = f"by the dual bound, may be {fault.text}" if fault else ""
        doubt = doubt if solution.converged else "**not converged**"
        return Trial("one eigh", theirs, ours, solution.steps, "right, by a dual bound", doubt=doubt)

    def row(work: str, draw: Callable[[int], correlations.Repair]) -> list[object]:
        return _row(work, (against_eigh(draw(seed)) for seed in options.seeds), as_cost=True)

    small, assets, large = (20, 60, [200]) if options.quick else (100, 300, [500, 2000])
    rows = [_row(f"n = {small}", (against_statsmodels(small, seed) for seed in options.seeds))]
    rows += [row(f"n = {n}", functools.partial(correlations.uniform, n)) for n in large]
    rows += [
        row(f"returns, n = {assets}, {kind}", functools.partial(correlations.from_returns, kind, assets))
        for kind in correlations.KINDS
    ]
    note = (
        "Off-diagonal entries are uniform on [−1, 1], except for returns. Those follow a model of "
        f"{correlations.FACTORS} factors, with histories of {correlations.SHORTEST_HISTORY} to "
        f"{correlations.DAYS:,} days, and each pair is correlated over the days that both have. Pair-count "
        "weights are the square roots of those counts. Row weights are d dᵀ, where d² is each history's "
        "share of the days. The fixed block is the first tenth of the assets, whose histories are complete."
    )
    return _table("Nearest correlation matrix", note, rows)


def direct(options: Options) -> Table:
    n = 128 if options.quick else 512
    sets = [jn.Toeplitz(), jn.Hankel(), jn.Circulant(), jn.Rank(n // 2), jn.NormBall(n / 2), jn.Symmetric()]

    def trial(constraint: jn.Constraint, seed: int) -> Trial:
        A, B, C, _ = jax.device_put(instance("", "square", n, seed))
        (theirs, _), (ours, solution) = side_by_side(
            lambda: jnp.linalg.svd(B), _solver(A, constraint, B=B, C=C)
        )
        return Trial("one SVD", theirs, ours, solution.steps)

    rows = (
        _row(
            f"{type(constraint).__name__}, n = {n}",
            (trial(constraint, seed) for seed in options.seeds),
            as_cost=True,
        )
        for constraint in sets[:: 3 if options.quick else 1]
    )
    return _table("Direct methods", "The square family.", rows)


def batches(options: Options) -> Table:
    count, many = (8, 500) if options.quick else (128, 10_000)

    weights = jnp.asarray(np.random.default_rng(0).normal(size=(count, 8, 8)))

    def both(layer: Callable[..., Any]) -> Callable[..., Any]:
        def run(A: Any, B: Any, C: Any) -> Any:
            X, pullback = jax.vjp(lambda A: layer(A, B, C), A)
            return X, pullback(weights)[0]

        return run

    @functools.cache
    def our_layer(name: str) -> Callable[..., Any]:
        return jax.jit(both(lambda A, B, C: jn.nearest(A, getattr(jn, name)(), B=B, C=C)))

    def layers(name: str, peer: str) -> Iterator[Trial]:
        constraint, mine = getattr(jn, name)(), our_layer(name)
        if peer == "qpax":
            other = jax.jit(both(peers.qpax_layer))
        else:
            other = both(peers.cvxpylayer(name, instance(name, "tall", 8, 0)))
        for seed in options.seeds:
            members = [instance(name, "tall", 8, seed * count + k)[:3] for k in range(count)]
            A, B, C = (jnp.asarray(np.stack(part)) for part in zip(*members, strict=True))
            (theirs, wanted), (ours, found) = side_by_side(
                *(functools.partial(run, A, B, C) for run in (other, mine))
            )
            values = distance(wanted[0], np.asarray(found[0]))
            slopes = statistics.median(map(distance, wanted[1], np.asarray(found[1])))
            require(
                values <= 1e-4 and slopes <= 1e-3, f"{peer} by {values:.1e}, its gradient by {slopes:.1e}"
            )
            steps = jn.solve(A, constraint, B=B, C=C).steps
            yield Trial(peer, theirs, ours, steps, f"differ by {values:.0e}, median gradient by {slopes:.0e}")

    def projections(peer: str, function: Callable[[Any], Any], dtype: type) -> Iterator[Trial]:
        for seed in options.seeds:
            A = jnp.asarray(np.random.default_rng(seed).normal(size=(many, 4, 4)), dtype)
            (theirs, X), (ours, solution) = side_by_side(
                functools.partial(function, A), _solver(A, jn.DoublyStochastic())
            )
            sums = [max(np.abs(np.sum(M, axis) - 1).max() for axis in (1, 2)) for M in (X, solution.X)]
            if peer != "20 Sinkhorn steps":
                _agreement(X, solution, 1e-2, peer)
            yield Trial(
                peer, theirs, ours, solution.steps, f"sums off by {sums[0]:.0e}, jaxnear's by {sums[1]:.0e}"
            )

    rows = [
        _row(f"{count} × {name}, tall, n = 8, value and gradient", layers(name, peer))
        for name, peer in (
            ("PSD", "cvxpylayers"),
            ("Nonnegative", "cvxpylayers"),
            ("Nonnegative", "qpax"),
        )[options.quick :]
    ]
    work = f"{many:,} × DoublyStochastic, 4×4"
    rows.append(_row(work, projections("jaxopt", peers.birkhoff(), np.float64)))
    rows.append(
        _row(f"{work}, float32", projections("20 Sinkhorn steps", peers.sinkhorn, np.float32), as_cost=True)
    )
    note = "Each layer problem has its own A, B and C. The 4×4 entries are Gaussian."
    return _table("Batches", note, rows)
