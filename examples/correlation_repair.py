"""Repair a correlation matrix with gaps, trusting each entry by its data and holding one block fixed.

The data are the World Bank's fertility rates, as shipped with statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import fertility

import jaxnear as jn

rates = fertility.load_pandas().data.loc[:, "1960":"2011"].T.diff().iloc[1:]  # yearly changes × countries
counts = rates.count()
complete, gappy = counts.index[counts == len(rates)][::12], counts.index[counts.between(3, len(rates) - 1)]
rates = rates[complete.append(gappy)]

pairwise = rates.corr(min_periods=3).to_numpy()  # NaN where two countries share fewer than three years
seen = rates.notna().to_numpy(float)
weights = np.where(np.isnan(pairwise), 0, np.sqrt(seen.T @ seen))  # a correlation's error is about 1/√count
trusted = np.zeros(pairwise.shape, bool)
trusted[: len(complete), : len(complete)] = True

constraint = jn.Correlation(min_eigenvalue=1e-4) & jn.FixedEntries(trusted, pairwise)
solution = jn.solve(pairwise, constraint, weights=weights)
repaired = np.asarray(solution.X)
print(solution)
print(f"{np.isnan(pairwise).sum()} missing entries filled")
print(f"least eigenvalue: {np.linalg.eigvalsh(repaired)[0]:.0e}")
print(f"largest change in the trusted block: {np.abs(repaired - pairwise)[trusted].max():.0e}")
assert solution.converged

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for axis, title, matrix in zip(
    axes, ("pairwise", "repaired", "change"), (pairwise, repaired, repaired - pairwise), strict=True
):
    image = axis.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    axis.set(title=title, facecolor="0.4", xlabel="country (grey: no data)")
figure.colorbar(image)
plt.show()
