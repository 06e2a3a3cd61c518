"""Estimate a transition matrix from aggregate shares alone: shares[t + 1] ≈ shares[t] P.

The data are simulated: cohorts of loans that move at most one rating a year, or default for good.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxnear as jn

states = ["A", "B", "C", "D", "default"]
P = np.array(
    [
        [0.90, 0.10, 0.00, 0.00, 0.00],
        [0.05, 0.83, 0.11, 0.00, 0.01],
        [0.00, 0.08, 0.76, 0.13, 0.03],
        [0.00, 0.00, 0.12, 0.68, 0.20],
        [0.00, 0.00, 0.00, 0.00, 1.00],
    ]
)
rng = np.random.default_rng(0)
before, after = [], []
for _ in range(6):
    loans = rng.multinomial(2000, np.append(rng.dirichlet(np.ones(4)), 0))
    for _ in range(8):
        before.append(loans / 2000)
        loans = rng.multinomial(loans, P).sum(axis=0)
        after.append(loans / 2000)

estimate = jn.nearest(after, jn.Stochastic() & jn.FixedEntries(P == 0, 0.0), B=before)
plain = jn.nearest(after, jn.Unconstrained(), B=before)
print(np.asarray(estimate).round(3))
print(
    f"mean error: {np.abs(estimate - P).mean():.4f} constrained, {np.abs(plain - P).mean():.4f} unconstrained"
)
print(f"negative probabilities: {(estimate < 0).sum()} constrained, {(plain < 0).sum()} unconstrained")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for axis, title, matrix in zip(axes, ("constrained", "unconstrained"), (estimate, plain), strict=True):
    image = axis.imshow(matrix - P, vmin=-0.03, vmax=0.03, cmap="RdBu_r")
    axis.set(
        title=f"error, {title}", xticks=range(5), yticks=range(5), xticklabels=states, yticklabels=states
    )
figure.colorbar(image)
plt.show()
