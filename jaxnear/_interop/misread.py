"""Signs that a table is not what `repair` takes it for. Each function returns warnings that name a cause.

Every table has a nearest valid one, so without these a misread table would come back looking plausible.
"""

from collections.abc import Iterator

import numpy as np

from jaxnear._interop.table import Table

# Two roundings of one number to two decimals differ by at most this. The excess allows for binary fractions.
_ROUNDING = 0.01 + 1e-9
_FAR = 2  # a correlation or a probability beyond this, or a row's sum that many times off 1, has other units


def as_correlations(table: Table, values: np.ndarray) -> Iterator[str]:
    """`values` has zeros in its gaps. A diagonal of zeros is one that was left out."""
    diagonal = np.diag(values)
    is_variance = (diagonal != 0) & (abs(diagonal - 1) > _ROUNDING)
    if np.any(abs(values) > _FAR) or is_variance.any():
        sign = (
            f"its diagonal is not 1 at {table.rows(is_variance)}"
            if is_variance.any()
            else "it is far above 1"
        )
        yield (
            f"A is not on the scale of correlations: {sign}. Give a covariance to `repair.covariance`, and "
            "divide percentages by 100. If A does hold correlations, set its diagonal to 1."
        )


def as_covariances(table: Table, correlations: np.ndarray) -> Iterator[str]:
    if (is_far := np.triu(np.maximum(abs(correlations), abs(correlations.T)) > _FAR)).any():
        yield (
            f"The entries of S at {table.places(is_far)} are more than twice what their variances allow. "
            "Check that the diagonal holds variances, in the units of the other entries."
        )


def as_symmetric(table: Table, correlations: np.ndarray, weights: np.ndarray) -> Iterator[str]:
    differs = np.triu((abs(correlations - correlations.T) > _ROUNDING) & (weights > 0) & (weights.T > 0))
    if differs.any():
        remedy = "Correct the wrong entries, or set them to NaN."
        if np.all((correlations * correlations.T)[differs] == 0):
            remedy = "One of each pair is 0. If that stands for a missing entry, write NaN for it."
        yield f"The triangles of {table.name} disagree at {table.places(differs)}. {remedy}"


def as_probabilities(table: Table) -> Iterator[str]:
    known = ~np.isnan(table.values)
    values = np.where(known, table.values, 0)
    sums, is_whole = values.sum(axis=1), known.all(axis=1)
    # A row of zeros is a state that was never left, and says nothing of the table's units.
    is_far = ((sums >= _FAR) | (is_whole & (_FAR * sums <= 1)))[values.any(axis=1)]
    if advice := table.reading_advice():
        yield advice
    elif _has_total_column(values):
        yield "The last column of P is the sum of the others. If it holds totals, divide by it and drop it."
    elif _is_transposed(values, known):
        yield "The columns of P sum to 1, and its rows do not. If moves go from column to row, pass `P.T`."
    elif (
        np.any(values > _FAR)
        or 2 * is_far.sum() > len(is_far)
        or (np.all(values == np.round(values)) and np.any(sums > 1))
    ):
        yield (
            "P is not on the scale of probabilities, so its repair will say little about it. Divide counts, "
            "percentages or joint probabilities by the total of their row. For rates, take `expm` first."
        )


def _has_total_column(values: np.ndarray) -> bool:
    if len(values) < 2 or len(values.T) < 3 or np.median(values[:, -1]) < 1 - _ROUNDING:
        return False
    return bool(np.allclose(values[:, :-1].sum(axis=1), values[:, -1], rtol=2 * _ROUNDING))


def _is_transposed(values: np.ndarray, known: np.ndarray) -> bool:
    """Return whether the columns sum to 1 within rounding, and far more closely than the rows do."""

    def miss(axis: int) -> float:
        excess = values.sum(axis=axis) - 1
        return np.where(known.all(axis=axis), abs(excess), excess).max(initial=0)

    if known.all(axis=0).sum() < 2:
        return False
    return miss(0) <= _ROUNDING * len(values) / 2 and miss(1) > max(_ROUNDING, 4 * miss(0))
