"""The two experiments of Li and Lim, for their iteration and for jaxnear's default."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.families import family_solver, instance
from benchmarks.timing import Options, Table, distance, seconds, warm

_NAMES = ("Nonnegative", "Stochastic", "PSD", "Correlation")
_METHODS = {"auto": ("jaxnear's default", "C0"), "dykstra": ("Li and Lim's iteration", "C1")}
_LABELS = [label for label, _ in _METHODS.values()]


def _panels(names: Sequence[str], x: str, y: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.2 * len(names) + 0.6, 3.2), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for name, panel in zip(names, panels, strict=True):
        panel.set(title=name, xlabel=x, xscale="log", yscale="log")
    panels[0].set_ylabel(y)
    return figure, panels


def paper_speed(options: Options) -> Table:
    names, sizes = options.some(_NAMES), options.some((8, 16, 32, 64), 2)
    figure, panels = _panels(names, "n", "seconds")
    rows = []
    for name, panel in zip(names, panels, strict=True):
        theirs = [
            np.median([peers.cvxpy_fastest(name, n, seed).seconds for seed in options.seeds]) for n in sizes
        ]
        panel.plot(sizes, theirs, "o-", color="C3", label="CVXPY's fastest solver")
        row: list[object] = [name, seconds(theirs[-1])]
        for method, (label, colour) in _METHODS.items():
            elapsed, capped = np.array([_median_solve(name, n, method, options) for n in sizes]).T
            panel.plot(sizes, elapsed, "-", color=colour, label=label)
            faces = ["white" if stopped else colour for stopped in capped]
            panel.scatter(sizes, elapsed, facecolors=faces, edgecolors=colour, zorder=3)
            row.append("> " * int(capped[-1]) + seconds(elapsed[-1]))
        panel.set_xticks(sizes, map(str, sizes))
        panel.set_xticks([], minor=True)
        rows.append(row)
    panels[0].legend()
    figure.savefig(options.output / "speed.png", dpi=80)
    note = (
        "The square family, since without noise the unconstrained solution is already the answer. "
        f"The table is for n = {sizes[-1]}. Hollow markers did not converge in 10,000 steps."
    )
    return Table("The paper's experiment on speed", note, ["set", "CVXPY", *_LABELS], rows, "speed.png")


def _median_solve(name: str, n: int, method: str, options: Options) -> tuple[float, bool]:
    """Return the median time over the seeds, and whether that solve ran out of steps."""
    runs = [
        warm(family_solver(name, instance(name, "square", n, seed), method=method), 0.1)
        for seed in options.seeds
    ]
    return sorted((elapsed, not solution.converged) for elapsed, solution in runs)[len(runs) // 2]


def paper_accuracy(options: Options) -> Table:
    names, n = options.some(_NAMES), 8 if options.quick else 32
    figure, panels = _panels(names, "steps", "relative error in X")
    counts = np.unique(np.geomspace(1, 5000, 6 if options.quick else 24).round().astype(int))
    rows = []
    for (name, panel), seed in itertools.product(zip(names, panels, strict=True), options.seeds):
        problem, drawn = instance(name, "exact", n, seed), seed == options.seeds[0]
        best, solver = peers.cvxpy_most_accurate(name, problem)
        condition = np.linalg.cond(problem.B) * np.linalg.cond(problem.C)
        row: list[object] = [name, f"{condition:.0e}", f"{best:.1e} ({solver})"]
        for method, (label, colour) in _METHODS.items():
            solve = family_solver(name, problem, method=method)
            errors = [distance(solve(tol=0, max_steps=k).X, problem.X) for k in counts[0 if drawn else -1 :]]
            row.append(f"{errors[-1]:.1e}")
            if drawn:
                panel.plot(counts, errors, color=colour, label=label)
        if drawn:
            panel.axhline(best, color="C3", label="CVXPY's best")
        rows.append(row)
    panels[0].legend()
    figure.savefig(options.output / "accuracy.png", dpi=80)
    note = (
        f"The exact family at n = {n}: relative error in X after 5,000 steps, beside the least that any of "
        "CVXPY's solvers reaches with its tolerances at 1e-16 and at most 5,000 iterations. A row is a seed, "
        "and the plots show each set's first."
    )
    header = ["set", "κ(B) κ(C)", "CVXPY", *_LABELS]
    return Table("The paper's experiment on accuracy", note, header, rows, "accuracy.png")
