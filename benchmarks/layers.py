"""A batch of small problems as a layer of a network, beside other differentiable solvers."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxnear as jn
from benchmarks import accuracy, peers_moreau, peers_pinet
from benchmarks.accuracy import Check, Fault, norms
from benchmarks.census.judging import LIMITS
from benchmarks.census.oracle import active_set, description, interior_point
from benchmarks.census.oracle.reference import GAP
from benchmarks.census.problem import Problem, Set
from benchmarks.contest import LEGEND, Formulations, Judge, Run, compiled, contest, solver
from benchmarks.families import instance
from benchmarks.timing import Options, Table, require

N = 8
PEERS = ("Moreau", "Πnet")
# An answer sets the least residual only if it is this near its set, so that it gains nothing by missing it.
FEASIBLE = 1e-8


class Batch(NamedTuple):
    """The gradient is that of ⟨cotangent, X⟩ in A. A projection has identities for B and C."""

    name: str
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    cotangent: np.ndarray

    @property
    def is_projection(self) -> bool:
        return self.name == "DoublyStochastic"

    @property
    def sums(self) -> np.ndarray | None:
        """The independent sums of a flattened X that must be 1."""
        rows, columns = np.kron(np.eye(N), np.ones(N)), np.kron(np.ones(N), np.eye(N))
        return {"Stochastic": rows, "DoublyStochastic": np.r_[rows, columns[1:]]}.get(self.name)


def draw(name: str, count: int) -> Batch:
    rng = np.random.default_rng(0)
    cotangent = rng.normal(size=(count, N, N))
    if name == "DoublyStochastic":
        identity = np.tile(np.eye(N), (count, 1, 1))
        return Batch(name, rng.normal(size=(count, N, N)), identity, identity, cotangent)
    members = [instance(name, "tall", N, seed)[:3] for seed in range(count)]
    return Batch(name, *map(np.stack, zip(*members, strict=True)), cotangent)


def _ours(batch: Batch, with_gradient: bool) -> Run:
    constraint = getattr(jn, batch.name)()
    sides = {} if batch.is_projection else {"B": batch.B, "C": batch.C}

    @jax.jit
    def differentiate(A: Any, sides: dict[str, Any], cotangent: Any) -> Any:
        X, pullback = jax.vjp(lambda A: jn.nearest(A, constraint, **sides), A)  # NaN unless it converges
        return X, pullback(cotangent)[0]

    if with_gradient:
        return compiled(differentiate, batch.A, sides, batch.cotangent)
    return solver(batch.A, constraint, **sides)


def _moreau(batch: Batch, with_gradient: bool) -> Formulations:
    """The Kronecker quadratic program, scaled to a diagonal of order 1."""
    name, A, B, C, cotangent = batch
    basis = peers_moreau.packing(N) if name == "PSD" else np.eye(N * N)
    P = basis.T @ np.einsum("bij,bkl->bikjl", B.mT @ B, C @ C.mT).reshape(-1, N * N, N * N) @ basis
    scale = 1 / np.einsum("bii->bi", P).mean()
    q = -(B.mT @ A @ C.mT).reshape(len(A), -1) @ basis
    domain = peers_moreau.Domain(q.shape[1], batch.sums, order=N if name == "PSD" else None)
    packed = cotangent.reshape(len(A), -1) @ basis if with_gradient else None

    def unpack(x: np.ndarray) -> np.ndarray:
        return (x @ basis.T if name == "PSD" else x).reshape(-1, N, N)

    def run(call: Run) -> Any:
        if not with_gradient:
            return unpack(call())
        x, in_q = call()
        return unpack(x), B @ unpack(-scale * in_q) @ C

    calls = peers_moreau.quadratic(scale * P, scale * q, domain, packed)
    return {label: functools.partial(run, call) for label, call in calls.items()}


def _reference(batch: Batch, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the oracle's X and gradient for one problem. The gradient is NaN at a kink."""
    name, (A, B, C, cotangent) = batch.name, (part[k] for part in batch[1:])
    problem = Problem(A, B, C, None, None, (Set(name, options={"axis": 1}),), "float64", "", "")
    region, (M, b) = description.region(problem), description.least_squares(problem)
    M = M @ region.basis
    optimum = (
        interior_point.minimise(M, b, region, GAP) if name == "PSD" else active_set.minimise(M, b, region)
    )
    require(not optimum.failure, f"the oracle failed: {optimum.failure}")
    X = (region.basis @ optimum.x).reshape(N, N)
    if optimum.adjoint is None:
        return X, np.full(A.shape, np.nan)
    return X, (M @ optimum.adjoint(region.basis.T @ cotangent.ravel(), np.zeros(A.size))).reshape(A.shape)


def _violations(batch: Batch, X: np.ndarray) -> np.ndarray:
    if batch.name == "PSD":
        least = np.linalg.eigvalsh(np.nan_to_num(X))[:, 0]
        return np.maximum(-least, norms(X - X.mT)) / abs(X).max(axis=(1, 2))
    X = X.reshape(len(X), -1)
    if batch.sums is None:
        return -X.min(axis=1) / abs(X).max(axis=1)
    return np.maximum(-X.min(axis=1), abs(X @ batch.sums.T - 1).max(axis=1))


def _judge(batch: Batch, checked: int) -> Judge:
    """Hold the first problems to the oracle, and all of them to the least residual that anyone found."""
    with accuracy.one_thread():
        exact, slopes = map(np.array, zip(*(_reference(batch, k) for k in range(checked)), strict=True))
    smooth = np.isfinite(norms(slopes))
    # At a vertex the gradient is zero, and no relative error exists against it.
    sizes = np.maximum(norms(slopes), LIMITS["float64"].X * norms(slopes)[smooth].mean())

    def gradient_checks(answer: Any) -> Iterator[Check]:
        if isinstance(answer, tuple):
            errors = np.where(np.isfinite(norms(answer[1])), 0, np.nan)
            errors[:checked] = np.where(smooth, norms(answer[1][:checked] - slopes) / sizes, 0)
            yield Check("gradient off", errors, LIMITS["float64"].gradient)

    def judge(answers: Sequence[Any]) -> list[Fault | None]:
        values = [answer[0] if isinstance(answer, tuple) else answer for answer in answers]
        residuals = np.array([norms(batch.A - batch.B @ X @ batch.C) for X in values])
        violations = np.array([_violations(batch, X) for X in values])
        least = np.where(violations <= FEASIBLE, residuals, np.inf).min(axis=0)
        least[:checked] = norms(batch.A[:checked] - batch.B[:checked] @ exact @ batch.C[:checked])
        return [
            accuracy.find_fault(
                accuracy.residual_check("float64", residuals[k], least, norms(batch.A)),
                accuracy.membership_check("float64", violations[k]),
                accuracy.X_check("float64", values[k][:checked], exact),
                *gradient_checks(answer),
            )
            for k, answer in enumerate(answers)
        ]

    return judge


def layers(options: Options) -> Table:
    count, checked = (16, 16) if options.quick else (1024, 128)

    def rows(name: str) -> Iterator[list[object]]:
        batch = draw(name, count)
        judge = _judge(batch, checked)
        for with_gradient in (False, True):
            peers = {"Moreau": _moreau(batch, with_gradient)}
            if batch.is_projection:
                cotangent = batch.cotangent if with_gradient else None
                peers["Πnet"] = peers_pinet.doubly_stochastic(
                    batch.A, batch.sums, cotangent, lambda answer: not judge([answer])[0]
                )
            outcome = contest(_ours(batch, with_gradient), peers, judge)
            label = f"{name}, no B or C" if batch.is_projection else name
            yield [label, "value and gradient" if with_gradient else "value", *outcome.cells(PEERS)]

    names = options.some(("DoublyStochastic", "PSD", "Nonnegative", "Stochastic"), 2)
    note = (
        f"{count:,} problems of {N}×{N}, each with its own B and C from the tall family, and one seed. The "
        "doubly stochastic ones are projections of Gaussian matrices. The gradient is in A. Every answer is "
        f"checked for its residual and its set, and the first {checked} for X and the gradient. {LEGEND}"
    )
    header = ["set", "work", "jaxnear", "ratio", *PEERS]
    return Table("Layers", note, header, [row for name in names for row in rows(name)])
