"""A NumPy array or pandas frame on its way through `repair`: read, aligned by label, and given back."""

from typing import Any

import jax
import numpy as np

from jaxnear._jax.arrays import as_array
from jaxnear._jax.frames import Labels, counts_from_zero, labels

_MOST_NAMED = 5  # labels in one message
TRACED = "jaxnear.repair runs outside `jit`, `vmap` and `grad`. Under them, use `jaxnear.nearest`."


class Table:
    """A float64 matrix with NaN in its gaps. If it is `square`, its columns are in the order of its rows."""

    def __init__(self, name: str, given: Any, *, square: bool) -> None:
        values = _numbers(name, given)
        if values.ndim != 2 or (square and values.shape[0] != values.shape[1]):
            raise ValueError(f"{name} must be a {'square ' * square}matrix, but has shape {values.shape}.")
        self.name, self.given, self.square, self.order = name, given, square, np.arange(values.shape[1])
        self.axes: Labels = labels(given)
        if square and self.axes and not _is_half_labelled(*self.axes):
            rows, columns = self.axes
            self.order = _positions(f"the rows of {name}", rows, f"the columns of {name}", columns)
            self.axes = rows, rows
        self.values = values[:, self.order]
        self.refuse(np.isinf(self.values), f"{name} is infinite", "Use NaN for a missing entry.")

    def aligned(self, name: str, other: Any) -> np.ndarray:
        """Return a matrix like this one, or a vector along its columns, in this table's order."""
        values, axes, shape = _numbers(name, other), labels(other), self.values.shape
        if axes and self.axes:
            for k in range(-len(axes), 0):
                side = ("rows", "columns")[k]
                title = f"the {side if values.ndim == 2 else 'index'} of {name}"
                values = values.take(
                    _positions(f"the {side} of {self.name}", self.axes[k], title, axes[k]), k
                )
            return values
        if values.shape not in (shape, shape[1:]):
            raise ValueError(f"{name} has shape {values.shape}, but {self.name} has shape {shape}.")
        return values[..., self.order]

    def refuse(self, where: np.ndarray, fault: str, remedy: str) -> None:
        """Raise if any entry is marked, or any column for a vector, and name the first few."""
        if where.any():
            axes = (self.axes or [range(size) for size in self.values.shape])[-where.ndim :]
            names = [list(axis) for axis in axes]
            places = [tuple(names[k][i] for k, i in enumerate(place)) for place in np.argwhere(where)]
            raise ValueError(f"{fault} at {_listed([p if len(p) == 2 else p[0] for p in places])}. {remedy}")

    def rows(self, marked: np.ndarray) -> str:
        """Name the first few of the marked rows."""
        names = list(self.axes[0] if self.axes else range(len(marked)))
        return _listed([names[i] for i in np.flatnonzero(marked)])

    def like(self, values: np.ndarray) -> Any:
        """Return new values in the order, and with the labels, that were given."""
        values = values[:, np.argsort(self.order)]
        if not self.axes:
            return values
        return self.given._constructor(values, index=self.given.index, columns=self.given.columns)


def _numbers(name: str, value: Any) -> np.ndarray:
    is_masked = isinstance(value, np.ma.MaskedArray)
    array = as_array(name, np.ma.getdata(value) if is_masked else value)
    if isinstance(array, jax.core.Tracer):
        raise TypeError(TRACED)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real. For complex data, use `jaxnear.nearest`.")
    array = np.array(array, np.float64)
    return np.where(np.ma.getmaskarray(value), np.nan, array) if is_masked else array


def _is_half_labelled(rows: Any, columns: Any) -> bool:
    """Return whether one axis only counts 0, 1, ..., as from a file with a header and no index."""
    return (counts_from_zero(rows) or counts_from_zero(columns)) and set(rows).isdisjoint(columns)


def _positions(title: str, wanted: Any, other_title: str, found: Any) -> np.ndarray:
    """Return where each wanted label is among those found."""
    if wanted.equals(found):
        return np.arange(len(wanted))
    faults = []
    for name, own, other in ((title, wanted, found), (other_title, found, wanted)):
        if own.has_duplicates:
            faults.append(f"{_listed(list(own[own.duplicated()].unique()))} more than once in {name}")
        elif extra := [label for label in own if label not in other]:
            faults.append(f"{_listed(extra)} only in {name}")
    if faults:
        raise ValueError(f"The labels of {title} and {other_title} do not match: {'; '.join(faults)}.")
    return found.get_indexer(wanted)


def _listed(items: list[Any]) -> str:
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(map(repr, items[:_MOST_NAMED])) + more
