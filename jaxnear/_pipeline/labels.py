"""A solve pairs entries by position. Refuse frames whose labels show that this pairs the wrong ones."""

from typing import Any

from jaxnear._jax.frames import Labels, is_reordered, labels
from jaxnear._sets.base import Constraint

Axis = tuple[str, Any]  # how a message names it, and its index


def require_one_order(A: Any, B: Any, C: Any, weights: Any, init: Any, constraint: Constraint) -> None:
    given = {"A": A, "B": B, "C": C, "weights": weights, "init": init}
    named = {name: axes for name, value in given.items() if (axes := labels(value))}
    for operand in constraint._operands():
        named |= {f"{type(operand).__name__}'s {name}": axes for name, axes in operand._labels.items()}
    if len(named) < 2:
        return
    is_vector = len(getattr(A, "shape", ())) == 1
    # A is m×n and X is p×q. Each letter collects the axes that lie along it.
    p, q = "m" if B is None else "p", "n" if C is None else "q"
    letters = {"A": "mn", "weights": "mn", "B": "mp", "C": "qn"}
    seen: dict[str, list[Axis]] = {}
    for name, axes in named.items():
        for letter, axis in _along(letters.get(name, p + q), name, axes, is_vector):
            for earlier in seen.setdefault(letter, []):
                if is_reordered(earlier[1], axis[1]):
                    raise ValueError(
                        f"{earlier[0]} and {axis[0]} have the same labels in different orders, and entries "
                        "are paired by position. Put them in one order with `reindex`, or pass "
                        "`.to_numpy()` if the positions are right."
                    )
            seen[letter].append(axis)


def _along(letters: str, name: str, axes: Labels, is_vector: bool) -> list[tuple[str, Axis]]:
    """Say along which letter each labelled axis lies. A series broadcasts as a row, unless A is a vector."""
    if len(axes) == 1 or (is_vector and name != "B"):
        title = f"the {'index' if len(axes) == 1 else 'columns'} of {name}"
        return [(letters[0 if is_vector else 1], (title, axes[-1]))]
    titles = f"the rows of {name}", f"the columns of {name}"
    return list(zip(letters, zip(titles, axes, strict=True), strict=True))
