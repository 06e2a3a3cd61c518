"""A solve pairs entries by position. Refuse frames whose labels show that this pairs the wrong ones."""

import collections
import itertools
from typing import Any

from jaxnear._interop.frames import Labels, counts_from_zero, has_same_labels, labels
from jaxnear._sets.base import Constraint
from jaxnear._sets.sums import Sums

Axis = tuple[str, Any]  # how a message names it, and its index


def require_one_order(
    A: Any, B: Any, C: Any, weights: Any, init: Any, constraint: Constraint, is_vector: bool
) -> None:
    given = {"A": A, "B": B, "C": C, "weights": weights, "init": init}
    named = {name: axes for name, value in given.items() if (axes := labels(value))}
    totals: list[tuple[str, Labels]] = []
    for operand in constraint._operands():
        if isinstance(operand, Sums):
            totals += operand._labels.items()
        else:
            named |= {f"{type(operand).__name__}'s {name}": axes for name, axes in operand._labels.items()}
    if not named and not totals:
        return
    # A is m×n and X is p×q. Each letter collects the axes that lie along it.
    p, q = "m" if B is None else "p", "n" if C is None else "q"
    letters = collections.defaultdict(lambda: p + q, A="mn", weights="mn", B="mp", C="qn")
    along: dict[str, list[Axis]] = collections.defaultdict(list)
    for name, axes in named.items():
        for letter, axis in _placed(letters[name], name, axes, is_vector):
            along[letter].append(axis)
    for name, axes in named.items():
        if len(axes) == 1 and not is_vector:
            _require_row(name, axes[0], *(along[letter] for letter in letters[name]))
    for name, axes in totals:
        along[p if name == "rows" else q].append((f"the index of Sums's {name}", axes[0]))
    if any(operand._pairs_axes for operand in constraint._operands()):
        along[p] += along.pop(q, [])
    for group in along.values():
        for (title, index), (other_title, other) in itertools.combinations(group, 2):
            # Equal labels may be held in indexes of different types.
            if not index.equals(other) and has_same_labels(index, other) and list(index) != list(other):
                raise ValueError(
                    f"{title} and {other_title} have the same labels in different orders, and entries are "
                    "paired by position. Put them in one order with `reindex`, or pass `.to_numpy()` if the "
                    "positions are right."
                )


def _placed(letters: str, name: str, axes: Labels, is_vector: bool) -> list[tuple[str, Axis]]:
    """Say along which letter each labelled axis lies. A series broadcasts as a row, unless A is a vector."""
    if len(axes) == 1 or (is_vector and name != "B"):
        title = f"the {'index' if len(axes) == 1 else 'columns'} of {name}"
        return [(letters[0 if is_vector else 1], (title, axes[-1]))]
    titles = f"the rows of {name}", f"the columns of {name}"
    return list(zip(letters, zip(titles, axes, strict=True), strict=True))


def _require_row(name: str, index: Any, rows: list[Axis], columns: list[Axis]) -> None:
    """Refuse a series whose labels are those of the rows alone. It is itself one of the `columns`."""
    like_rows, like_columns = (
        [title for title, other in axes if has_same_labels(index, other)] for axes in (rows, columns)
    )
    if like_rows and len(like_columns) == 1 and not counts_from_zero(index):
        raise ValueError(
            f"{name} is a series with the labels of {like_rows[0]}, but would be broadcast as a row. "
            "For one value in each row, pass it as a column, with `.to_frame()`."
        )
