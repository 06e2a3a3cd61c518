"""Other norms, penalties, losses and linear constraints, beside CVXPY."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxnear as jn
from benchmarks import peers
from benchmarks.contest import solver
from benchmarks.families import Instance, instance
from benchmarks.timing import Options, Table, once, seconds, times, warm

LIMIT = 60.0  # seconds for each of CVXPY's solvers
OUTLIERS = 0.05  # the share of the entries of A
NORMS = {
    "L1": lambda M: cp.sum(cp.abs(M)),
    "Nuclear": cp.normNuc,
    "Spectral": cp.sigma_max,
}


class Case(NamedTuple):
    """One problem, as arguments of `solve` and in CVXPY's terms."""

    data: Instance
    constraint: jn.Constraint = jn.Unconstrained()
    rules: Callable[[Any], list[cp.Constraint]] = lambda X: []
    loss: tuple[Any, Callable[[Any], Any]] | None = None
    penalty: tuple[Any, Callable[[Any], Any]] | None = None
    is_polyhedral: bool = False  # OSQP and Clarabel then have a chance
    is_psd: bool = False


def _data(name: str, family: str, n: int) -> Instance:
    return peers.scaled(instance(name, family, n, 0))


def _ball(name: str, n: int) -> Case:
    data = _data("", "square", n)
    radius = float(NORMS[name](data.X).value) / 2
    ball = jn.NormBall(radius, norm=getattr(jn, name)())
    return Case(data, ball, lambda X: [NORMS[name](X) <= radius], is_polyhedral=name == "L1")


def _penalty(name: str, n: int) -> Case:
    """The factor is a tenth of the least that makes X zero."""
    A, B, C, _ = data = _data("", "square", n)
    G = 2 * B.T @ A @ C.T
    s = np.linalg.svd(G, compute_uv=False)
    factor = float({"L1": np.abs(G).max(), "Nuclear": s[0], "Spectral": s.sum()}[name]) / 10
    penalty = factor * getattr(jn, name)(), lambda X: factor * NORMS[name](X)
    return Case(data, penalty=penalty, is_polyhedral=name == "L1")


def _robust(name: str, n: int) -> Case:
    data, rng = _data("", "tall", n), np.random.default_rng(0)
    size = float(data.A.std())
    outliers = 10 * size * rng.normal(size=data.A.shape) * (rng.random(data.A.shape) < OUTLIERS)
    huber = jn.Huber(size / 10), lambda R: cp.sum(cp.huber(R, size / 10))
    loss = huber if name == "Huber" else (jn.L1(), NORMS["L1"])
    return Case(data._replace(A=data.A + outliers), loss=loss, is_polyhedral=True)


def _nonnegative(name: str, n: int) -> Case:
    loss = getattr(jn, name)(), NORMS[name]
    return Case(_data("Nonnegative", "square", n), jn.Nonnegative(), lambda X: [X >= 0], loss)


def _rises(X: Any) -> Any:
    return jnp.diff(X, axis=0)


def _monotone(n: int) -> Case:
    A, B, C, X = _data("", "square", n)
    rising = np.cumsum(np.maximum(X, 0), axis=0) / n**0.5
    rising -= rising.mean(axis=0)
    data = Instance(A + B @ (rising - X) @ C, B, C, rising)
    return Case(data, jn.Linear(_rises, lower=0), lambda X: [cp.diff(X, axis=0) >= 0], is_polyhedral=True)


def _spectral_psd(n: int) -> Case:
    A, B, C, X = _data("PSD", "square", n)
    noise = A - B @ X @ C
    data = Instance(B @ X @ B.T + (noise + noise.T) / 2**0.5, B, B.T, X)
    return Case(data, jn.PSD(), loss=(jn.Spectral(), cp.sigma_max), is_psd=True)


def _nuclear_hankel(n: int) -> Case:
    """Three damped oscillations with 10% noise. The ball is as wide as the noise."""
    rng, t = np.random.default_rng(0), np.arange(2 * n - 1)
    signal = sum(np.exp(-t / (k * n)) * np.cos(t * k / 3) for k in (1, 2, 4))
    noisy = signal + 0.1 * signal.std() * rng.normal(size=len(t))
    X, center = (scipy.linalg.hankel(h[:n], h[n - 1 :]) for h in (signal, noisy))
    radius, C = float(np.linalg.norm(center - X)), _data("", "square", n).C
    return Case(
        Instance(np.zeros((n, n)), None, C, X),
        jn.Hankel() & jn.NormBall(radius, center),
        lambda X: [X[1:, :-1] == X[:-1, 1:], cp.norm(X - center, "fro") <= radius],
        (jn.Nuclear(), cp.normNuc),
    )


CASES: dict[str, Callable[[int], Case]] = {
    **{f"{name} ball": functools.partial(_ball, name) for name in NORMS},
    **{f"{name} penalty": functools.partial(_penalty, name) for name in NORMS},
    **{f"{name} loss, with outliers": functools.partial(_robust, name) for name in ("Huber", "L1")},
    **{f"{name} loss, X ≥ 0": functools.partial(_nonnegative, name) for name in ("Nuclear", "Spectral")},
    "Linear: monotone columns": _monotone,
    "‖A − B X Bᵀ‖₂ over PSD": _spectral_psd,
    "nuclear norm of X C, over Hankel X in a ball": _nuclear_hankel,
}


def _formulated(case: Case) -> tuple[cp.Problem, cp.Variable]:
    A, B, C, planted = case.data
    X = cp.Variable(planted.shape, PSD=case.is_psd)
    if case.loss is None:
        objective, rules = peers.quadratic(A, B, C, X)
    elif B is None:
        objective, rules = case.loss[1](A - X @ C), []
    else:
        Y = cp.Variable((len(planted), C.shape[1]))
        objective, rules = case.loss[1](A - B @ Y), [Y == X @ C]
    objective += case.penalty[1](X) if case.penalty else 0
    return cp.Problem(cp.Minimize(objective), rules + case.rules(X)), X


def _objective(case: Case, X: np.ndarray) -> float:
    A, B, C, _ = case.data
    loss = case.loss[1] if case.loss else cp.sum_squares
    return float(
        (loss(A - (X if B is None else B @ X) @ C) + (case.penalty[1](X) if case.penalty else 0)).value
    )


def _violation(case: Case, X: np.ndarray) -> float:
    misses = [np.max(rule.violation()) for rule in case.rules(cp.Constant(X))]
    return max([0.0, *misses, *([-np.linalg.eigvalsh(X)[0]] if case.is_psd else [])]) / np.abs(X).max()


def _fastest(case: Case) -> tuple[peers.Answer, bool]:
    """Return the first solver to finish, or else the best answer at the limit, and which it is."""
    best, unfinished = peers.Answer(math.inf, None, ""), []
    for name in ("SCS", "OSQP", "Clarabel") if case.is_polyhedral else ("SCS",):
        problem, X = _formulated(case)
        elapsed = peers.run(problem, name, 1e-6 if case.loss else 1e-8, 10**6, min(LIMIT, best.seconds))
        if elapsed is not None and problem.status == cp.OPTIMAL:
            best = min(best, peers.Answer(elapsed, X.value, name), key=lambda answer: answer.seconds)
        elif elapsed is not None and X.value is not None:
            unfinished.append(peers.Answer(LIMIT, X.value, name))
    if best.X is not None:
        return best, True
    return min(unfinished, key=lambda answer: _objective(case, answer.X)), False


def call(case: Case) -> Callable[[], jn.Solution]:
    A, B, C, _ = case.data
    loss, penalty = (None if pair is None else pair[0] for pair in (case.loss, case.penalty))
    return solver(A, case.constraint, B=B, C=C, loss=loss, penalty=penalty)


def _row(work: str, case: Case) -> list[object]:
    run = call(case)
    ours, solution = once(run)
    ours = warm(run, 1)[0] if ours < 1 else ours
    (theirs, found, name), finished = _fastest(case)
    X, bound = np.asarray(solution.X), "" if finished else "≥ "
    return [
        work,
        seconds(ours),
        int(solution.steps),
        f"{bound}{seconds(theirs)} ({name})",
        f"{bound}{times(theirs / ours)}" if solution.converged else "**not converged**",
        f"{_objective(case, X) / _objective(case, found) - 1:+.0e}",
        f"{_violation(case, X):.0e} / {_violation(case, found):.0e}",
    ]


def norms(options: Options) -> Table:
    n = 12 if options.quick else 64
    note = (
        f"X is {n}×{n}, in float64, with one seed. B and C are of the square family, or with outliers of the "
        f"tall one, where {OUTLIERS:.0%} of A is off by ten times its size. A ball has half the planted X's "
        "norm, and a penalty is a tenth of the least that makes X zero. CVXPY has scaled data, a tolerance "
        f"of 1e-8, or 1e-6 with a loss, and at most {LIMIT:g} s by the solver's own clock. It has SCS, and "
        "where there is no cone also OSQP and Clarabel. The last two columns are relative, and measured by "
        "CVXPY."
    )
    header = ["work", "jaxnear", "steps", "CVXPY", "ratio", "our objective over its"]
    rows = [_row(work, make(n)) for work, make in CASES.items()]
    return Table("Other norms and linear constraints", note, [*header, "outside the set: ours / its"], rows)
