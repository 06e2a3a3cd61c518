"""Whether each special path earns its place: one solve with and without it, on both sides of its cut-off."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxnear as jn
from benchmarks.census.families import FAMILIES
from benchmarks.families import instance, planted
from benchmarks.timing import Options, Table, distance, require, side_by_side, times

ALWAYS, NEVER = 10**9, 0


class Work(NamedTuple):
    """Problems of n×n unknowns in a batch, with none, one or both of B and C."""

    name: str
    n: int
    batch: tuple[int, ...] = ()
    sides: str = ""
    copies: int = 1  # of the columns of A

    def __str__(self) -> str:
        count = f"{self.batch[0]:,} × " if self.batch else ""
        return (
            f"{count}{self.name}, {self.n}×{self.n * self.copies:,}"
            + f", with {' and '.join(self.sides)}" * bool(self.sides)
        )

    def data(self, is_gaussian: bool) -> dict[str, np.ndarray]:
        """The other family is a noisy member of the set, seen through blurs if there are sides."""
        rng, n = np.random.default_rng(0), self.n

        def one() -> dict[str, np.ndarray]:
            X, family = planted(self.name, n, rng), FAMILIES["gaussian" if is_gaussian else "blur"]
            given = {"B": family(rng, n + n // 2, n), "C": family(rng, n + n // 2, n).T}
            sides = {name: given[name] for name in self.sides}
            A = sides.get("B", np.eye(n)) @ X @ sides.get("C", np.eye(n))
            A = np.tile(A, self.copies)
            noise = rng.normal(size=A.shape)
            return {"A": noise if is_gaussian and not sides else A + 0.1 * A.std() * noise, **sides}

        problems = [one() for _ in range(int(np.prod(self.batch)))]
        return jax.tree.map(lambda *M: np.stack(M).reshape(*self.batch, *M[0].shape), *problems)


class Path(NamedTuple):
    """`switch` names what to set to `on` and to `off`."""

    title: str
    switch: str
    on: Any
    off: Any
    works: list[Work]


def _batches(name: str, sizes: tuple[int, ...], count: int) -> list[Work]:
    return [Work(name, n, (count,)) for n in sizes]


_LOOP = "_solvers.splitting"
PATHS = [
    Path(
        "elimination in line, to 4 unknowns",
        "_linalg.definite._TINY_SYSTEM",
        ALWAYS,
        NEVER,
        _batches("DoublyStochastic", (4, 6), 5000),
    ),
    Path(
        "a Laplacian by outer products, to n = 4",
        "_solvers.newton.birkhoff._TINY",
        ALWAYS,
        NEVER,
        _batches("DoublyStochastic", (4, 6), 5000),
    ),
    Path(
        "a simplex by comparing pairs, to 4 entries",
        "_linalg.simplex._SHORT_ROW",
        ALWAYS,
        NEVER,
        _batches("Stochastic", (4, 8), 5000),
    ),
    Path(
        "a dense Hessian, to n = 6",
        "_solvers.newton.correlation._SMALL",
        ALWAYS,
        NEVER,
        _batches("Correlation", (6, 8), 1000),
    ),
    Path(
        "LAPACK on several matrices at once",
        "_compat.lapack_threads._INLINE_WORK",
        4000,
        NEVER,
        _batches("PSD", (3, 12), 2000),
    ),
    Path(
        "column sums by a product, from 16,384 entries",
        "_compat.kernels._LONG_SUM",
        NEVER,
        ALWAYS,
        [Work("Unconstrained", n, (), "B", copies) for n, copies in ((64, 1), (32, 300))],
    ),
    Path(
        "the sketch, from n = 46",
        f"{_LOOP}.anderson._SHORTEST",
        NEVER,
        ALWAYS,
        [Work("Nonnegative", n, (), "BC") for n in (32, 96)],
    ),
    Path(
        "linearised rounds",
        "_sets.cone_prox.ConeProx.is_costly",
        True,
        False,
        [Work(name, 64, (), "BC") for name in ("PSD", "Correlation")],
    ),
    Path(
        "linearised rounds",
        "_sets.stochastic._SimplexProx.is_costly",
        True,
        False,
        [Work("Stochastic", 8, (256,), "BC"), Work("Stochastic", 64, (), "BC")],
    ),
]


def _compiled(switch: str, value: Any, name: str, data: Any, **options: Any) -> Callable[[Any], jn.Solution]:
    jax.clear_caches()
    with mock.patch(f"jaxnear.{switch}", value):
        solve = jax.jit(lambda data: jn.solve(constraint=getattr(jn, name)(), **data, **options))
        return solve.lower(data).compile()


def _speed_up(path: Path, work: Work) -> list[object]:
    families = jax.device_put([work.data(is_gaussian) for is_gaussian in (True, False)])
    programs = [_compiled(path.switch, value, work.name, families[0]) for value in (path.on, path.off)]
    row: list[object] = [path.title, work]
    for data in families:
        (on, first), (off, second) = side_by_side(*(functools.partial(solve, data) for solve in programs))
        require(distance(first.residual, second.residual) <= 1e-5, f"{work}, without {path.title}")
        row.append(times(off / on))
    return row


def _error_ratio(name: str) -> list[object]:
    """Without noise the planted X is the answer, so the error is known."""
    A, B, C, X = instance(name, "exact", 32, 0)
    blur = FAMILIES["blur"](np.random.default_rng(0), 32, 32)
    families = [{"A": A, "B": B, "C": C}, {"A": blur @ X @ blur.T, "B": blur, "C": blur.T}]
    switch = f"{_LOOP}.replacement.ResidualReplacement.first"
    off = _compiled(switch, lambda self: None, name, families[0], tol=0, max_steps=3000)
    jax.clear_caches()
    on = functools.partial(jn.solve, constraint=getattr(jn, name)(), tol=0, max_steps=3000)
    errors = [f"{distance(off(data).X, X):.0e} → {distance(on(**data).X, X):.0e}" for data in families]
    return ["residual replacement: the error at `tol=0`", f"{name}, n = 32, with B and C", *errors]


def cutoffs(options: Options) -> Table:
    def rows() -> Iterator[list[object]]:
        for path in options.some(PATHS):
            yield from (_speed_up(path, work) for work in options.some(path.works))
        yield from map(_error_ratio, () if options.quick else ("Nonnegative", "PSD"))

    note = (
        "How many times faster a solve is with a special path than without, forced on either side of its "
        "cut-off. The second family is a noisy member of the set, seen through blurs where there are B and C."
    )
    return Table("Special paths", note, ["path", "work", "Gaussian", "near the set"], list(rows()))
