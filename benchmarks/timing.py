"""Timing and tabulating."""

import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

Item = TypeVar("Item")

TURN = 0.3  # seconds, for one side of a comparison


class Options(NamedTuple):
    quick: bool
    output: Path
    matrix: Path | None
    baseline: Path | None = None

    @property
    def seeds(self) -> range:
        return range(1 if self.quick else 3)

    def some(self, items: Sequence[Item], count: int = 1) -> Sequence[Item]:
        """Return all of the items, or the first few in a quick run."""
        return items[:count] if self.quick else items


class Table(NamedTuple):
    title: str
    note: str
    header: Sequence[str]
    rows: list[Sequence[object]]
    figure: str | None = None

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        figure = f"\n\n![{self.title}]({self.figure})" if self.figure else ""
        return f"## {self.title}\n\n{self.note}\n\n{table}{figure}\n"


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def warm(function: Callable[[], Any], budget: float = 0.5) -> tuple[float, Any]:
    """Return the median time of the calls after the first: as many as fit the budget, from 1 to 200."""
    _, result = once(function)
    return _median_time(function, budget), result


def _median_time(function: Callable[[], Any], budget: float) -> float:
    times = [once(function)[0]]
    while sum(times) < budget and len(times) < 200:
        times.append(once(function)[0])
    return statistics.median(times)


def side_by_side(*functions: Callable[[], Any], turn: float = TURN) -> list[tuple[float, Any]]:
    """Time like `warm`, in three alternating turns, so that a drift in the machine's speed hits all alike."""
    results = [once(function)[1] for function in functions]
    turns = [[_median_time(function, turn) for function in functions] for _ in range(3)]
    return list(zip(map(statistics.median, zip(*turns, strict=True)), results, strict=True))


def distance(X: Any, reference: Any) -> float:
    return float(np.linalg.norm(np.asarray(X) - reference) / np.linalg.norm(reference))


def require(agreed: bool, what: str) -> None:
    if not agreed:
        raise SystemExit(f"The answers disagree: {what}")


def seconds(value: float) -> str:
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):,g}×"
