"""The kinds of B that users have. Each function draws an m×p matrix; a C is the transpose of one."""

from collections.abc import Callable

import numpy as np
import scipy.signal
import scipy.stats
from numpy.random import Generator

# People fit monomials up to about this many terms, and turn to a better basis beyond.
MOST_MONOMIALS = 10


def decades(rng: Generator, low: float, high: float) -> float:
    """Draw a number between 10^low and 10^high, uniform in its exponent."""
    return 10 ** rng.uniform(low, high)


def gaussian(rng: Generator, m: int, p: int) -> np.ndarray:
    return rng.normal(size=(m, p))


def _kernel(m: int, p: int, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, p)) / width) ** 2)


def blur(rng: Generator, m: int, p: int) -> np.ndarray:
    """A Gaussian point spread about as wide as the spacing of the unknowns."""
    return _kernel(m, p, rng.uniform(0.5, 1.2) / (p - 1))


def fine_blur(rng: Generator, m: int, p: int) -> np.ndarray:
    """Unknowns on a grid finer than the data can resolve."""
    return _kernel(m, p, max(rng.uniform(1.2, 2) / (p - 1), rng.uniform(0.6, 1.2) / (m - 1)))


def polynomial(rng: Generator, m: int, p: int) -> np.ndarray:
    """Monomials on [0, 1], [−1, 1] or [0, 10]; Chebyshev or Bernstein polynomials for high degrees."""
    if p <= MOST_MONOMIALS:
        low, high = [(0, 1), (-1, 1), (0, 10)][rng.integers(3)]
        return np.vander(np.linspace(low, high, m), p, increasing=True)
    if rng.random() < 0.5:
        return np.polynomial.chebyshev.chebvander(np.linspace(rng.choice([-1, 0]), 1, m), p - 1)
    return scipy.stats.binom.pmf(np.arange(p), p - 1, np.linspace(0, 1, m)[:, None])


def decay(rng: Generator, m: int, p: int) -> np.ndarray:
    """Exponentials sampled evenly, whose time constants span 1.5 to 3 decades."""
    constants = rng.uniform(0.5, 2) * np.geomspace(1, decades(rng, 1.5, 3), p)
    return np.exp(-np.arange(1, m + 1)[:, None] / constants)


def parallel(rng: Generator, m: int, p: int) -> np.ndarray:
    """Positive columns that differ from a common spectrum by 0.3% to 30%."""
    return rng.lognormal(size=(m, 1)) * rng.lognormal(sigma=decades(rng, -2.5, -0.5), size=(m, p))


def offset(rng: Generator, m: int, p: int) -> np.ndarray:
    """Columns whose common level is 10 to 10,000 times their spread, as prices have."""
    return decades(rng, 1, 4) + rng.normal(size=(m, p))


def years(rng: Generator, m: int, p: int) -> np.ndarray:
    """A linear or quadratic trend in the calendar year, beside other covariates."""
    terms = min(p, rng.integers(2, 4))
    trend = np.vander(np.linspace(2020 - rng.integers(20, 70), 2020, m), terms, increasing=True)
    return np.c_[trend, rng.normal(size=(m, p - terms))]


def units(rng: Generator, m: int, p: int) -> np.ndarray:
    """Columns whose units span two to eight decades."""
    spread = decades(rng, 1, 4)
    return (rng.normal(size=(m, p)) + rng.integers(2)) * rng.permutation(np.geomspace(1 / spread, spread, p))


def dummies(rng: Generator, m: int, p: int) -> np.ndarray:
    """An intercept, a full set of dummies that sum to it, and other covariates."""
    levels = rng.integers(2, max(min(p - 1, m // 2), 2) + 1)
    indicators = np.eye(levels)[rng.permutation(m) % levels]
    return np.c_[np.ones(m), indicators, rng.normal(size=(m, p - 1 - levels))]


def duplicate(rng: Generator, m: int, p: int) -> np.ndarray:
    B = rng.random((m, p))
    original, copy = rng.choice(p, 2, replace=False)
    B[:, copy] = B[:, original]
    return B


def zero_column(rng: Generator, m: int, p: int) -> np.ndarray:
    return rng.normal(size=(m, p)) * (np.arange(p) != rng.integers(p))


def lagged(rng: Generator, m: int, p: int) -> np.ndarray:
    """Lags of an autoregressive series with a coefficient of 0.7 to 0.999, half of the time smoothed."""
    series = scipy.signal.lfilter([1], [1, decades(rng, -3, -0.5) - 1], rng.normal(size=2 * (m + p)))
    if rng.random() < 0.5:
        series = scipy.signal.lfilter([0.2], [1, -0.8], series)
    return np.lib.stride_tricks.sliding_window_view(series, p)[-m:, ::-1].copy()


FAMILIES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    family.__name__: family
    for family in (
        *(gaussian, blur, fine_blur, polynomial, decay, parallel, offset),
        *(years, units, dummies, duplicate, zero_column, lagged),
    )
}
