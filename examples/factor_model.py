"""Describe a correlation matrix that has gaps by a few factors, and predict the gaps from them.

The data are the World Bank's fertility rates, as shipped with statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import fertility

import jaxnear as jn

rates = fertility.load_pandas().data.loc[:, "1960":"2011"].dropna().T.diff().iloc[1:]  # changes × countries
truth = rates.corr().to_numpy()
hidden = np.triu(np.random.default_rng(0).random(truth.shape) < 0.6, 1)
hidden |= hidden.T
A = np.where(hidden, np.nan, truth)

# With gaps there is seldom a proof that a minimum is global, so we accept a local one.
X = np.asarray(jn.nearest(A, jn.Rank(8) & jn.Correlation(), weights=~hidden, method="local"))
error, spread = np.sqrt(np.mean((X - truth)[hidden] ** 2)), truth[hidden].std()
print(f"{hidden.mean():.0%} hidden; predicted to {error:.2f}, where their spread is {spread:.2f}")
assert error < spread / 2

factors = np.linalg.eigh(X)[1]
order = np.argsort(np.arctan2(factors[:, -2], factors[:, -1]))  # puts similar countries side by side
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for axis, title, matrix in zip(axes, ("given (grey: hidden)", "eight factors"), (A, X), strict=False):
    image = axis.imshow(matrix[np.ix_(order, order)], vmin=-1, vmax=1, cmap="RdBu_r", interpolation="none")
    axis.set(title=title, facecolor="0.6", xlabel="country")
figure.colorbar(image, ax=axes[1])
axes[2].plot(truth[hidden], X[hidden], ".", markersize=1, alpha=0.3)
axes[2].axline((0, 0), slope=1, color="black", linewidth=0.8)
axes[2].set(title="hidden correlations", xlabel="true", ylabel="predicted")
plt.show()
