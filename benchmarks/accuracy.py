"""Whether each answer in a batch is right, by the census's limits. The first axis counts the problems."""

from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from benchmarks.census.judging import LIMITS, STABILITY
from benchmarks.census.oracle.reference import FEW

TINY = np.finfo(float).tiny


class Fault(NamedTuple):
    share: float  # of the problems
    text: str


class Check(NamedTuple):
    """One kind of error, for all of the problems or for the first few."""

    phrase: str
    errors: np.ndarray
    limits: np.ndarray | float


def one_thread() -> threadpoolctl.threadpool_limits:
    """A context for the oracle, whose small factorisations can be many times slower on several threads."""
    return threadpoolctl.threadpool_limits(1, "blas")


def norms(batch: Any) -> np.ndarray:
    return np.linalg.norm(np.reshape(batch, (len(batch), -1)), axis=1)


def perturbed(array: np.ndarray, dtype: str) -> np.ndarray:
    """Change each entry by a few ε, to find how far rounding the data moves an answer."""
    return array * (1 + FEW * np.finfo(dtype).eps * np.random.default_rng(0).uniform(-1, 1, array.shape))


def residual_check(dtype: str, found: np.ndarray, least: np.ndarray, data: np.ndarray) -> Check:
    limits, least = LIMITS[dtype], np.maximum(least, np.finfo(float).eps * data + TINY)
    return Check("residual high", found / least - 1, limits.residual + limits.data * data / least)


def membership_check(dtype: str, violations: np.ndarray) -> Check:
    return Check("outside the set", violations, LIMITS[dtype].membership)


def X_check(dtype: str, X: np.ndarray, exact: np.ndarray, movement: np.ndarray | float = 0.0) -> Check:
    """`movement` is how far rounding the data moves the exact X, and infinite where that is not unique."""
    sizes = norms(exact)
    sizes = np.where(sizes > 0, sizes, sizes.mean())  # no relative error exists against zero
    return Check("X off", norms(X - exact) / sizes, np.maximum(LIMITS[dtype].X, STABILITY * movement / sizes))


def find_fault(*checks: Check) -> Fault | None:
    """Count the problems that fail any check, and give the worst relative error of each kind. NaN fails."""
    wrong, phrases = np.zeros(max(len(check.errors) for check in checks), bool), []
    for phrase, errors, limits in checks:
        failed = ~(errors <= limits)
        wrong[: len(failed)] |= failed
        if failed.any():
            phrases.append(f"{phrase} by {errors[failed].max():.0e}")
    if not phrases:
        return None
    count = f" in {wrong.sum():,} of {len(wrong):,}" * (len(wrong) > 1)
    return Fault(wrong.mean(), f"**wrong**{count}: {', '.join(phrases)}")
