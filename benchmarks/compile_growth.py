"""Whether XLA's time grows with the size, on a few programs that between them use every set and method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnear as jn
from benchmarks.timing import Options, Table, once, seconds, times


class Program(NamedTuple):
    """One solve for each constraint, with the arguments named in `given`."""

    name: str
    constraints: list[jn.Constraint]
    given: tuple[str, ...] = ()
    with_gradient: bool = False
    method: str = "auto"


def _programs(n: int) -> list[Program]:
    fixed = jn.FixedEntries(np.eye(n, k=1, dtype=bool), np.zeros((n, n)))
    product = jn.Product(np.ones((1, n)), np.ones((n, 1)), np.ones((1, 1)))
    both = "B", "C"
    return [
        Program("Correlation & Box & FixedEntries", [jn.Correlation() & jn.Box(-0.3, 1) & fixed]),
        Program("PSD & Toeplitz", [jn.PSD() & jn.Toeplitz()], ("weights",)),
        Program("Correlation; DoublyStochastic", [jn.Correlation(), jn.DoublyStochastic()], (), True),
        Program(
            "Hankel; Circulant; SkewSymmetric; PSD & Trace; Eigenvector & Hermitian",
            [
                *(jn.Hankel(), jn.Circulant(), jn.SkewSymmetric()),
                *(jn.PSD() & jn.Trace(1), jn.Eigenvector(np.ones(n)) & jn.Hermitian()),
            ],
        ),
        Program(
            "Unconstrained; Rank; Eigenvalue; NormBall; Product",
            [jn.Unconstrained(), jn.Rank(5), jn.Eigenvalue(1), jn.NormBall(1), product],
            both,
        ),
        Program("Toeplitz; Symmetric", [jn.Toeplitz(), jn.Symmetric()], both, True),
        Program("Unconstrained; Orthogonal", [jn.Unconstrained(), jn.Orthogonal()], ("B", "ridge")),
        Program("Nonnegative", [jn.Nonnegative()], ("B", "weights")),
        Program("Stochastic", [jn.Stochastic()], both, True),
        Program("PSD", [jn.PSD()], both),
        Program("Projection, by Li and Lim's iteration", [jn.Projection(jnp.triu)], both, method="dykstra"),
    ]


def _compile_time(program: Program, n: int) -> float:
    def loss(arguments: dict[str, Any], constraints: list[jn.Constraint]) -> Any:
        answers = (jn.nearest(constraint=each, method=program.method, **arguments) for each in constraints)
        return sum(jnp.sum(jnp.sin(X)) for X in answers)

    arguments = {
        name: jax.ShapeDtypeStruct(() if name == "ridge" else (n, n), float) for name in ("A", *program.given)
    }
    function = jax.value_and_grad(loss) if program.with_gradient else loss
    return once(jax.jit(function).lower(arguments, program.constraints).compile)[0]


def compile_growth(options: Options) -> Table:
    sizes = (100, 200) if options.quick else (100, 2000)
    rows = []
    for pair in options.some(list(zip(*map(_programs, sizes), strict=True))):
        small, large = map(_compile_time, pair, sizes)
        given = ", ".join([*pair[0].given, *["gradient"] * pair[0].with_gradient])
        rows.append([pair[0].name, given, seconds(small), seconds(large), times(large / small)])
    note = (
        "XLA's time inside your own `jit`, without tracing, measured once. Semicolons separate solves that "
        "share one program."
    )
    return Table(
        "Compilation and size", note, ["sets", "with", *(f"n = {n:,}" for n in sizes), "ratio"], rows
    )
