"""Make the unbiased autocovariance of the yearly sunspot numbers a valid one: Toeplitz and semidefinite.

The data are from the US National Geophysical Data Center, as shipped with statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import sunspots

import jaxnear as jn

series = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
series = series - series.mean()
lags = np.arange(200)
unbiased = np.array([series[k:] @ series[: len(series) - k] / (len(series) - k) for k in lags])
A = unbiased[np.abs(np.subtract.outer(lags, lags))]

solution = jn.solve(A, jn.PSD() & jn.Toeplitz())
print(solution)
print(
    f"least eigenvalue: {np.linalg.eigvalsh(A)[0]:.1f} before, {np.linalg.eigvalsh(solution.X)[0]:.1f} after"
)
assert solution.converged

# The quadratic form at a sinusoid is the Bartlett spectrum, which only a valid covariance keeps nonnegative.
frequencies = np.linspace(0.005, 0.5, 600)
waves = np.exp(2j * np.pi * np.outer(frequencies, lags))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for label, matrix in (("unbiased", A), ("repaired", np.asarray(solution.X))):
    spectrum = np.sum((waves.conj() @ matrix) * waves, axis=1).real / len(lags)
    print(
        f"{label}: peak at {1 / frequencies[spectrum.argmax()]:.1f} years, least power {spectrum.min():.1f}"
    )
    left.plot(np.linalg.eigvalsh(matrix)[:60], ".", label=label)
    right.plot(frequencies, spectrum, label=label)
left.set(title="the 60 least eigenvalues")
right.set(title="spectrum", xlabel="cycles a year", yscale="symlog")
left.legend()
plt.show()
