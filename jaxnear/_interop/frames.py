"""Reading pandas' frames and series. pandas is never imported: whoever passes a frame has done that."""

import collections
import sys
from typing import Any

import numpy as np

Labels = tuple[Any, ...]  # a pandas index for each axis, or nothing


def labels(value: Any) -> Labels:
    pandas = sys.modules.get("pandas")
    is_labelled = pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)
    return tuple(value.axes) if is_labelled else ()


def missing_value() -> Any:
    """Return pandas' `NA`, or NaN without pandas."""
    return getattr(sys.modules.get("pandas"), "NA", np.nan)


def without_labels(value: Any) -> np.ndarray:
    """Return a NumPy array. Nullable columns, which NumPy would read as objects, keep their precision."""
    if not labels(value):
        return np.asarray(value)
    given = set(value.dtypes) if value.ndim == 2 else {value.dtype}
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in given]
    if not plain or not all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in plain):
        return np.where(value.isna(), np.nan, value.to_numpy(object))
    dtype = np.result_type(*plain)
    if all(isinstance(dtype, np.dtype) for dtype in given) or not value.isna().to_numpy().any():
        return value.to_numpy(dtype)
    return value.to_numpy(dtype if dtype.kind in "fc" else float, na_value=np.nan)


def has_same_labels(first: Any, second: Any) -> bool:
    """Return whether two indexes hold the same labels, in any order."""
    return len(first) == len(second) and collections.Counter(first) == collections.Counter(second)


def counts_from_zero(index: Any) -> bool:
    """Return whether an index is pandas' default, which says nothing of what its entries are."""
    return list(index) == list(range(len(index)))


def text_columns(value: Any) -> list[tuple[Any, list[str]]]:
    """Return the label and the strings of each column that has some. Only a frame has columns."""
    columns = value.items() if len(labels(value)) == 2 else []
    found = [(label, [x for x in column if isinstance(x, str)]) for label, column in columns]
    return [(label, strings) for label, strings in found if strings]
