"""A NumPy array or pandas frame on its way through `repair`: read, aligned by label, and given back."""

from typing import Any

import jax
import numpy as np

from jaxnear._interop.arrays import as_array
from jaxnear._interop.frames import Labels, counts_from_zero, labels

_MOST_NAMED = 5  # labels in one message
TRACED = "jaxnear.repair runs outside `jit`, `vmap` and `grad`. Under them, use `jaxnear.nearest`."


class Table:
    """A float64 matrix with NaN in its gaps. If it is `square`, its columns are in the order of its rows."""

    def __init__(self, name: str, given: Any, *, square: bool) -> None:
        values = _numbers(name, given)
        if values.ndim != 2 or (square and values.shape[0] != values.shape[1]):
            advice = _reading_advice(name, values, labels(given)) if values.ndim == 2 else ""
            raise ValueError(
                f"{name} must be a {'square ' * square}matrix, but has shape {values.shape}. {advice}".strip()
            )
        self.name, self.given, self.square, self.order = name, given, square, np.arange(values.shape[1])
        self.axes: Labels = labels(given)
        if square and self.axes:
            rows, columns = _fully_labelled(*self.axes)
            self.order = _positions(f"the rows of {name}", rows, f"the columns of {name}", columns)
            self.axes = rows, rows
        self.values = values[:, self.order]
        self.refuse(np.isinf(self.values), f"{name} is infinite", "Use NaN for a missing entry.")

    def aligned(self, name: str, other: Any) -> np.ndarray:
        """Return a matrix like this one, or a vector along its columns, in this table's order."""
        values, axes, shape = _numbers(name, other), labels(other), self.values.shape
        if self.square and len(axes) == 2:
            axes = _fully_labelled(*axes)
        # Where the table itself has an axis that only counts, such an axis means the same positions.
        has_counter = self.square and any(map(counts_from_zero, labels(self.given)))
        if axes and self.axes and not (has_counter and all(_is_counter(axis, self.axes[0]) for axis in axes)):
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
            raise ValueError(f"{fault} at {self.places(where)}. {remedy}")

    def places(self, marked: np.ndarray) -> str:
        """Name the first few of the marked entries, or columns for a vector."""
        axes = (self.axes or [range(size) for size in self.values.shape])[-marked.ndim :]
        names = [list(axis) for axis in axes]
        places = [tuple(names[k][i] for k, i in enumerate(place)) for place in np.argwhere(marked)]
        return _listed([place if len(place) == 2 else place[0] for place in places])

    def reading_advice(self) -> str:
        return _reading_advice(self.name, self.values, self.axes)

    def rows(self, marked: np.ndarray) -> str:
        """Name the first few of the marked rows."""
        names = list(self.axes[0] if self.axes else range(len(marked)))
        return _listed([names[i] for i in np.flatnonzero(marked)])

    def like(self, values: np.ndarray) -> Any:
        """Return new values in the order, and with the labels, that were given."""
        values = values[:, np.argsort(self.order)]
        if not self.axes:
            return values
        return self.given._constructor(
            values, index=self.given.index.copy(), columns=self.given.columns.copy()
        )


def _numbers(name: str, value: Any) -> np.ndarray:
    is_masked = isinstance(value, np.ma.MaskedArray)
    array = as_array(name, np.ma.getdata(value) if is_masked else value)
    if isinstance(array, jax.core.Tracer):
        raise TypeError(TRACED)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real. For complex data, use `jaxnear.nearest`.")
    array = np.array(array, np.float64)
    return np.where(np.ma.getmaskarray(value), np.nan, array) if is_masked else array


def _reading_advice(name: str, values: np.ndarray, axes: Labels) -> str:
    """Return a message if the table seems to have gained or lost a column in `read_csv`, or else nothing."""
    if len(values) and not values.size:
        return f"{name} has no columns. If its file is not separated by commas, read it with `sep`."
    if min(values.shape) < 2:
        return ""
    if axes and str(axes[1][-1]).startswith("Unnamed: ") and np.isnan(values[:, -1]).all():
        return f"The last column of {name} is empty, as when each line of a file ends in a comma. Drop it."
    if axes and axes[0].dtype.kind == "f" and np.any(axes[0] % 1 > 0) and len(values) == len(values.T) + 1:
        return f"The labels of the rows of {name} seem to be its first column. Read it without `index_col`."
    if _has_index_column(values, axes):
        return (
            f"The first column of {name} seems to hold the labels of its rows. Read the file with "
            "`index_col=0`, or drop that column."
        )
    return ""


def _has_index_column(values: np.ndarray, axes: Labels) -> bool:
    first, rest = values[:, 0], np.nan_to_num(values[:, 1:])
    if axes and not counts_from_zero(axes[0]):  # the rows have labels already
        return False
    if any(np.allclose(first + rest.sum(axis=1), total, rtol=0.02) for total in (1, 100)):
        return False
    if not (np.all(first == np.round(first)) and len(set(first)) == len(first)):
        return bool(axes) and axes[1][0] == "Unnamed: 0"
    headings = [str(label) for label in axes[1]] if axes else [""]
    if headings[0] in ("Unnamed: 0", "index") or set(headings[1:]) == {f"{x:.0f}" for x in first}:
        return True
    return bool(np.any(rest % 1 != 0) and (first.max() > 1 or np.allclose(rest.sum(axis=1), 1, rtol=0.02)))


def _fully_labelled(rows: Any, columns: Any) -> Labels:
    """Give an axis that only counts 0, 1, ..., as from a file without an index, the other's labels."""
    if _is_counter(rows, columns):
        return columns, columns
    return (rows, rows) if _is_counter(columns, rows) else (rows, columns)


def _is_counter(axis: Any, named: Any) -> bool:
    return len(axis) == len(named) and counts_from_zero(axis) and set(axis).isdisjoint(named)


def _positions(title: str, wanted: Any, other_title: str, found: Any) -> np.ndarray:
    """Return where each wanted label is among those found."""
    if wanted.dtype.kind != found.dtype.kind and set(wanted).isdisjoint(found):
        wanted, found = wanted.astype(str), found.astype(str)  # `read_csv` reads headings, only, as text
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
