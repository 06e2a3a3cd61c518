"""Repair a table of correlations, covariances or transition probabilities, with no knowledge of JAX.

Each function takes a NumPy array or a pandas frame, computes in float64 whatever JAX's setting, and returns a
new array, or a new frame with the same labels. NaN and `pd.NA` are missing entries. Labelled arguments are
aligned by label. Bad input raises `ValueError` or `TypeError`, and `SolveError` means that there is no
answer, or none that could be verified.
"""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnear._api import solve
from jaxnear._compat.settings import double_precision
from jaxnear._errors import SolveError
from jaxnear._interop.misread import as_correlations, as_covariances, as_probabilities, as_symmetric
from jaxnear._interop.table import TRACED, Table
from jaxnear._sets.base import Constraint
from jaxnear._sets.entries import FixedEntries
from jaxnear._sets.semidefinite import Correlation
from jaxnear._sets.stochastic import Stochastic
from jaxnear._solution import Solution, Status

__all__ = ["correlation", "covariance", "transitions"]

# The weight, beside a typical one, that draws a missing entry towards 0 in a first solve. At a tenth of it,
# the entries that are chosen hardly differ, and the solve takes four times the steps.
_PULL = 0.01
_FLOOR = 1e-8  # about √ε: far above what Cholesky needs, and far below the digits of any data
_EXACT = 1e-15  # a fixed entry, or a sum of them, that is off by more is worth naming


def correlation(A: Any, *, weights: Any = None, fixed: Any = None, min_eigenvalue: float = _FLOOR) -> Any:
    """Return the correlation matrix that is nearest to the known entries of A.

    Missing entries are chosen about as near to 0 as the best fit to the known ones allows.

    Args:
        A: a square table, such as `frame.corr()`. One triangle is enough, if the other is all NaN
            or 0. The diagonal becomes 1.
        weights: a matrix, which multiplies each entry's error before it is squared. Or a vector w with a
            weight for each variable, which stands for the matrix √(wᵢ wⱼ), as in MATLAB's `nearcorr`.
        fixed: a mask of the entries to keep exactly.
        min_eigenvalue: a floor for the eigenvalues, 1e-8 by default. If it is positive, Cholesky's
            factorisation succeeds.

    >>> print(jn.repair.correlation([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]).round(3))
    [[ 1.   0.5  0.5]
     [ 0.5  1.  -0.5]
     [ 0.5 -0.5  1. ]]
    """
    table = Table("A", A, square=True)
    fit = _read(table, weights, fixed)
    _warn(*as_correlations(table, fit.values), *as_symmetric(table, fit.values, fit.weights))
    return table.like(_correlations(fit, min_eigenvalue, _contradiction(table, fit)))


def covariance(S: Any, *, weights: Any = None, fixed: Any = None, min_eigenvalue: float = _FLOOR) -> Any:
    """Return the covariance matrix with the variances of S whose correlations are nearest to those of S.

    The units of the variables therefore do not matter. A variable without variance keeps a row of zeros, so
    the result is then singular.

    Args:
        S: a square table, such as `frame.cov()`. Every variance must be known.
        weights: as in `correlation`, for the errors of the correlations.
        fixed: a mask of the entries to keep exactly.
        min_eigenvalue: a floor for the eigenvalues of the correlations, 1e-8 by default.

    >>> print(jn.repair.covariance([[4.0, 30.0], [30.0, 100.0]]).round(3))
    [[  4.  20.]
     [ 20. 100.]]
    """
    table = Table("S", S, square=True)
    variances = np.diag(table.values)
    table.refuse(~(variances >= 0), "The variance is missing or negative", "Supply it, or drop the variable.")
    fit = _read(table, weights, fixed)
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    table.refuse(
        fit.fixed & (scale == 0) & (fit.values != 0),
        "A variable without variance has a fixed covariance that is not 0",
        "Take it out of `fixed`.",
    )
    scaled = fit._replace(values=np.divide(fit.values, scale, out=np.zeros_like(scale), where=scale > 0))
    _warn(*as_covariances(table, scaled.values), *as_symmetric(table, scaled.values, scaled.weights))
    varying, repaired = np.ix_(variances > 0, variances > 0), np.zeros_like(scale)
    repaired[varying] = scale[varying] * _correlations(
        _Fit(*(M[varying] for M in scaled)), min_eigenvalue, _contradiction(table, scaled)
    )
    # Scaling there and back rounds the entries that must be kept.
    kept = np.where(fit.fixed, fit.values, np.where(fit.fixed.T, fit.values.T, repaired))
    np.fill_diagonal(kept, variances)
    return table.like(kept)


def transitions(P: Any, *, weights: Any = None, fixed: Any = None) -> Any:
    """Return the table nearest to the known entries of P that is nonnegative and has rows that sum to 1.

    The missing entries of a row share equally what the known ones leave.

    Args:
        P: a table of probabilities, where P[i, j] is that of a move from i to j. It need not be square.
            Divide counts or percentages by their row's total first.
        weights: a matrix, as in `correlation`, or a vector with a weight for each column's squared errors.
        fixed: a mask of the entries to keep exactly, such as those of transitions that cannot happen.

    >>> print(jn.repair.transitions([[0.9, 0.3, -0.1], [0.5, float("nan"), float("nan")]]).round(3))
    [[0.8  0.2  0.  ]
     [0.5  0.25 0.25]]
    """
    table = Table("P", P, square=False)
    fit = _read(table, weights, fixed)
    _warn(*as_probabilities(table))
    kept = fit.values * fit.fixed
    excess = kept.sum(axis=1) - 1
    conflict = (
        f"the fixed entries of row {table.rows(excess > _EXACT)} add up to more than 1, if only by their "
        "rounding. Fix fewer of them."
    )
    if (is_outside := (kept < 0) | (kept > 1)).any():
        conflict = (
            f"the fixed entries at {table.places(is_outside)} are not between 0 and 1. Correct them, or take "
            "them out of `fixed`."
        )
    elif (is_short := fit.fixed.all(axis=1) & (excess < -_EXACT)).any():
        conflict = (
            f"all of row {table.rows(is_short)} is fixed, and adds up to less than 1, if only by its "
            "rounding. Leave one entry of the row free."
        )
    return table.like(_nearest(fit, Stochastic(), conflict))


class _Fit(NamedTuple):
    """What to fit. A missing entry has the value 0 and the weight 0."""

    values: np.ndarray
    weights: np.ndarray
    fixed: np.ndarray


def _warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


def _read(table: Table, weights: Any, fixed: Any) -> _Fit:
    values, shape = table.values, table.values.shape
    H = np.ones(shape) if weights is None else table.aligned("weights", weights)
    if table.square:
        values, H = _from_one_triangle(values), _from_one_triangle(H)
    unusable = ~(np.isfinite(H) & (H >= 0))
    fault, remedy = "The weight is negative, missing or infinite", "Give 0 to leave an entry out."
    table.refuse(unusable if H.ndim == 1 else unusable & ~np.isnan(values), fault, remedy)
    if H.ndim == 1:
        H = np.outer(np.sqrt(H) if table.square else np.ones(shape[0]), np.sqrt(H))
    mask = np.zeros(shape) if fixed is None else table.aligned("fixed", fixed)
    if mask.ndim == 1:
        raise ValueError("fixed must mark entries. For those among some variables, pass `np.outer(v, v)`.")
    table.refuse(
        (mask != 0) & (mask != 1) & ~(np.isnan(mask) & np.isnan(table.values)),  # `pd.NA > 0` is `pd.NA`
        "fixed is neither True nor False",
        "Pass a mask, not values, and fill its gaps with `.fillna(False)`.",
    )
    if table.square:
        values, H = [np.where(np.isnan(values), M.T, M) for M in (values, H)]
        np.fill_diagonal(mask, 0)
    missing = np.isnan(values)
    table.refuse((mask == 1) & missing, "A fixed entry is missing", "Supply it, or take it out of `fixed`.")
    return _Fit(np.where(missing, 0, values), np.where(missing, 0, H), mask == 1)


def _from_one_triangle(M: np.ndarray) -> np.ndarray:
    """Mirror a matrix that has only zeros or gaps on one side of its diagonal."""
    if M.ndim == 1:
        return M
    upper, given = ~np.tri(len(M), dtype=bool), np.nan_to_num(M) != 0
    for blank in (upper, upper.T):
        if not given[blank].any() and given[blank.T].any():
            return np.where(blank, M.T, M)
    return M


def _contradiction(table: Table, fit: _Fit) -> str | None:
    """Name the fixed correlations that no floor for the eigenvalues could make possible."""
    if (differs := np.triu(fit.fixed & fit.fixed.T & (abs(fit.values - fit.values.T) > _EXACT))).any():
        return (
            f"the entries at {table.places(differs)} and their mirror images are fixed at different values. "
            "Make the two equal, or fix only one triangle."
        )
    if (is_large := fit.fixed & (abs(fit.values) > 1 + _EXACT)).any():
        return (
            f"the fixed entries at {table.places(is_large)} are correlations beyond ±1. Correct them, or "
            "take them out of `fixed`."
        )
    return None


def _correlations(fit: _Fit, floor: float, contradiction: str | None) -> np.ndarray:
    # The diagonal's weight changes no answer. Without one, it would count as missing.
    diagonal = np.eye(len(fit.values), dtype=bool)
    weights = np.where(diagonal & (fit.weights == 0), _typical(fit.weights), fit.weights)
    conflict = f"no correlation matrix has eigenvalues of at least {floor}. Lower `min_eigenvalue`."
    if fit.fixed.any() and floor <= 1:
        conflict = (
            f"no correlation matrix with the fixed entries has eigenvalues of at least {floor}. Fix fewer "
            "entries. If they are valid but singular, as for a variable that is a sum of others, it is "
            "enough to set `min_eigenvalue` a little below 0, by more than their rounding."
        )
    fit = _Fit(np.where(diagonal, 1, fit.values), weights, fit.fixed)
    return _nearest(fit, Correlation(floor), contradiction or conflict)


def _nearest(fit: _Fit, constraint: Constraint, conflict: str) -> np.ndarray:
    """Solve. Entries without weight are chosen by a start, in which they are drawn weakly to their values."""
    values, weights, fixed = fit
    if values.size == 0:
        return values
    if fixed.any():
        constraint &= FixedEntries(fixed, values)
    typical, free, start = _typical(weights), weights == 0, None
    with double_precision():
        if free.any():
            # With a start of its own, this solve shares its compiled program with the next.
            pulled = solve(values, constraint, weights=np.where(free, _PULL * typical, weights), init=values)
            start = _checked(pulled, conflict, needed=Status.MAX_STEPS)
        is_uniform = np.all(weights == typical)
        return _checked(
            solve(values, constraint, weights=None if is_uniform else weights, init=start), conflict
        )


def _typical(weights: np.ndarray) -> float:
    return float(np.median(weights[weights > 0])) if weights.any() else 1.0


def _checked(solution: Solution, conflict: str, needed: Status = Status.CONVERGED) -> np.ndarray:
    if isinstance(solution.X, jax.core.Tracer):
        raise TypeError(TRACED)
    status = Status(int(solution.status.block_until_ready()))  # a wait that Ctrl-C can interrupt
    if status <= needed:
        return np.array(solution.X)
    if status == Status.INFEASIBLE:
        raise SolveError(f"{status.name}: {conflict}")
    raise SolveError(
        f"{status.name}: no answer could be verified in {int(solution.steps)} steps. Weights that span many "
        "decades can cause that, and so can fixed entries that leave next to no room. Narrow the weights, or "
        "fix fewer entries."
    )
