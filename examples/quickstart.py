"""Repair a real correlation matrix with gaps, and fit one problem with B and C.

The data are the World Bank's fertility rates, as shipped with statsmodels.
"""

import numpy as np
from statsmodels.datasets import fertility

import jaxnear as jn

rates = fertility.load_pandas().data.set_index("Country Name").loc[:, "1960":"2011"].T  # years × countries
pairwise = rates.dropna(axis=1, thresh=3).corr(min_periods=3)  # each pair uses the years that both have
repaired = jn.repair.correlation(pairwise)

print(f"Correlations of {len(pairwise)} countries' fertility rates, with {pairwise.isna().sum().sum()} gaps")
print(f"  now without gaps, and with a least eigenvalue of {np.linalg.eigvalsh(repaired)[0]:.0e}")
print(f"  a known correlation moved by {(repaired - pairwise).abs().stack().mean():.3f} on average")
print(repaired.iloc[:3, :3].round(3))

rng = np.random.default_rng(0)
B, C, factor = rng.normal(size=(64, 64)), rng.normal(size=(64, 64)), rng.normal(size=(64, 32))
planted = factor @ factor.T
A = B @ planted @ C + 40 * rng.normal(size=(64, 64))
solution = jn.solve(A, jn.PSD(), B=B, C=C)
plain = np.linalg.solve(B, A) @ np.linalg.inv(C)
errors = [np.linalg.norm(estimate - planted) / np.linalg.norm(planted) for estimate in (solution.X, plain)]

print(f"\nA simulated 64×64 covariance X, seen as A = B X C + noise\n  {solution}")
print(f"  relative error in X: {errors[0]:.2f} with the constraint, {errors[1]:.2f} without")
assert solution.converged
