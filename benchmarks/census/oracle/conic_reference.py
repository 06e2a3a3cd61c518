"""The conic program's answer, with its gradients by finite differences and measures of trust in both.

Let V(θ, t) be the least value of the objective plus t·⟨H, X⟩. Then ∂V/∂t = ⟨H, X⟩, so the gradient of
⟨H, X⟩ in θ is the derivative in t of ∂V/∂θ, which the multipliers give. One central difference in t thus
yields the whole gradients in A and B. It cannot see every kink, so differences in θ itself must confirm it.
"""

import contextlib
from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

from benchmarks.census.oracle.conic import Point, Program, Unsolved
from benchmarks.census.oracle.description import least_squares
from benchmarks.census.oracle.optimum import column_sizes, truncated_svd
from benchmarks.census.oracle.reference import (
    FEW,
    KINK_DISTANCE,
    SAMPLES,
    Gradients,
    Reference,
    draw_functional,
    perturbed,
)
from benchmarks.census.problem import Problem, is_smooth

# One for each pass. With the same scaling, two passes could stall at the same wrong point and so agree.
ZOOMS = (1, 1, 30, 3, 0.1, 10, 0.3)
# The passes stop once two agree to this part of the data's size.
SETTLED = 1e-9
# The relative change in X, or in a norm's multipliers, that the larger of the two tilts aims at.
TILT_RESPONSE = 1e-3
# The smaller tilt, as a part of the larger.
SMALLER_TILT = 0.3
# Differences whose two steps disagree by more than this can judge neither dtype.
USELESS = 1e-2
# Relative changes of A and B, tried in turn: a large one may cross a kink, and a small one drown in noise.
CONFIRMING_STEPS = (1e-5, 1e-4, 1e-6)
# Both one-sided differences must match the gradient to a third of the strictest limit on it.
CONFIRMATION = 3e-3


def reference(problem: Problem, rng: Generator) -> Reference:
    """Return the last pass's answer. The twin is the pass before, which was scaled differently."""
    H, G = draw_functional(rng, problem, unique=True)
    program, points = _passes(problem)
    if len(points) < 2:
        X = points[0].X if points else np.zeros(problem.shape)
        return Reference(X, "the conic solver fails", False, X, np.inf, np.inf, H, G, {}, {})
    point, twin = points[-1], points[-2].X
    rounding = [perturbed(rng, problem, FEW * np.finfo(problem.dtype).eps, False) for _ in range(SAMPLES)]
    unique, movement, gradients, movements = False, np.inf, {}, {}
    with contextlib.suppress(Unsolved):
        if _is_strictly_convex(problem):
            unique, movement = True, max(norm(program.solve(other).X - point.X) for other in rounding)
        gradients, movements = _gradients(rng, program, problem, rounding[0], point, H)
    return Reference(point.X, None, unique, twin, norm(twin - point.X), movement, H, G, gradients, movements)


def _passes(problem: Problem) -> tuple[Program, list[Point]]:
    """Return the last program that was solved, and every answer."""
    solved, points, near = None, [], None
    for zoom in ZOOMS:
        program = Program(problem, near, zoom)
        try:
            points.append(program.solve(problem))
        except Unsolved:
            near = np.zeros(problem.shape) if near is None else near
            continue
        solved, near = program, points[-1].X
        residuals = [problem.residuals(point.X)[0] for point in points[-2:]]
        if len(points) > 1 and np.ptp(residuals) <= SETTLED * problem.data_size:
            break
    return solved, points


def _is_strictly_convex(problem: Problem) -> bool:
    if problem.loss:
        return is_smooth(problem.loss) and problem.ridge is not None
    M = least_squares(problem)[0]
    return len(truncated_svd(M / column_sizes(M))[1]) == M.shape[1]


def _gradients(
    rng: Generator, program: Program, problem: Problem, rounded: Problem, point: Point, H: np.ndarray
) -> tuple[Gradients, dict[str, float]]:
    """Return the confirmed gradients, and how far another step or the rounding of the data moves each."""
    tilt = _tilt(program, problem, point, H)
    coarse, response = _differences(program, problem, H, tilt)
    # Where X is not unique, any tilt however small sends it to the edge of the set of minimisers.
    if response > 10 * TILT_RESPONSE * program.size:
        return {}, {}
    fine, _ = _differences(program, problem, H, SMALLER_TILT * tilt)
    gradients = {
        name: gradient
        for name, gradient in coarse.items()
        if norm(fine[name] - gradient) < USELESS * norm(gradient)
        and _is_confirmed(rng, program, problem, point, H, name, gradient)
    }
    if "A" not in gradients:
        return {}, {}
    moved = fine, _differences(program, rounded, H, tilt)[0]
    return gradients, {name: max(norm(m[name] - g) for m in moved) for name, g in gradients.items()}


def _tilt(program: Program, problem: Problem, point: Point, H: np.ndarray) -> float:
    """Return a t that has about the wanted effect, judging by a trial."""
    trial = TILT_RESPONSE * program.unit / (norm(H) * program.size)
    tilted = program.solve(problem, trial * H)
    response = norm(tilted.X - point.X) / program.size
    if problem.loss:
        response = max(response, norm(tilted.slope - point.slope) / norm(point.slope))
    return trial * TILT_RESPONSE / max(response, TILT_RESPONSE**2)


def _differences(program: Program, problem: Problem, H: np.ndarray, tilt: float) -> tuple[Gradients, float]:
    """Return the gradients by a central difference in t, and the distance between its two minimisers."""
    ahead, behind = (program.solve(problem, t * H) for t in (tilt, -tilt))
    changes = {"A": ahead.slope - behind.slope}
    if problem.B is not None:
        changes["B"] = behind.slope @ (behind.X @ problem.right).T - ahead.slope @ (ahead.X @ problem.right).T
    return {name: change / (2 * tilt) for name, change in changes.items()}, norm(ahead.X - behind.X)


def _is_confirmed(
    rng: Generator,
    program: Program,
    problem: Problem,
    point: Point,
    H: np.ndarray,
    name: str,
    gradient: np.ndarray,
) -> bool:
    """Whether the gradient predicts ⟨H, X⟩ on both sides, along a random change of the named argument."""
    array = problem.without_outliers.observed if name == "A" else problem.B
    sizes = column_sizes(array) / np.sqrt(len(array))
    direction = sizes * rng.normal(size=array.shape)

    def predicts(step: float) -> bool:
        X = program.solve(replace(problem, **{name: problem.arrays[name] + step * direction})).X
        error = np.vdot(H, X - point.X) / step - np.vdot(gradient, direction)
        return abs(error) <= CONFIRMATION * norm(gradient * sizes)

    steps = [step for step in CONFIRMING_STEPS if step >= KINK_DISTANCE[problem.dtype]]
    return any(predicts(step) and predicts(-step) for step in steps)
