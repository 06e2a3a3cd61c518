"""Draw a simulated picture X seen as A = B X C + noise, and three ways to get it back."""

import matplotlib.pyplot as plt
import numpy as np

import jaxnear as jn

LETTERS = """
...............
.###..###..#.#.
...#..#.#..#.#.
...#..###...#..
.#.#..#.#..#.#.
.###..#.#..#.#.
...............
"""


def blur(pixels, sensors, width):
    """Return the matrix with which each sensor averages the pixels around it."""
    offsets = np.subtract.outer(np.linspace(0, pixels - 1, sensors), np.arange(pixels))
    matrix = np.exp(-0.5 * (offsets / width) ** 2)
    return matrix / matrix.sum(axis=1, keepdims=True)


X = np.kron([[mark == "#" for mark in line] for line in LETTERS.split()], np.ones((3, 3)))
B, C = blur(21, 14, 2.5), blur(45, 30, 2.5).T
A = B @ X @ C + 0.002 * np.random.default_rng(0).normal(size=(14, 30))


def error(estimate):
    return np.linalg.norm(estimate - X) / np.linalg.norm(X)


def fits(constraint):
    return [jn.nearest(A, constraint, B=B, C=C, ridge=ridge) for ridge in (1e-2, 1e-3, 1e-4, 1e-5)]


plain = fits(jn.Unconstrained())
estimates = {  # each at the ridge that suits it best
    "least squares": min(plain, key=error),
    "least squares, clipped to [0, 1]": min((np.clip(fit, 0, 1) for fit in plain), key=error),
    "Box(0, 1) with B and C": min(fits(jn.Box(0, 1)), key=error),
}

top, bottom = plt.figure(figsize=(11, 5.6), layout="constrained").subfigures(2, height_ratios=(3, 2.3))
factors = {
    "A: what you measure": A,
    "≈": None,
    "B: mixes rows": B,
    "X: what you want": X,
    "C: mixes columns": C,
}
for axis, (title, matrix) in zip(
    top.subplots(1, 5, width_ratios=(30, 5, 21, 45, 30)), factors.items(), strict=True
):
    if matrix is None:
        axis.text(0.5, 0.5, title, size=28, ha="center", va="center")
        axis.set_axis_off()
    else:
        axis.imshow(matrix, cmap="Blues" if matrix is B or matrix is C else "gray_r")
        axis.set(title=title, xlabel="{}×{}".format(*matrix.shape), xticks=[], yticks=[])
for axis, (title, estimate) in zip(bottom.subplots(1, 3), estimates.items(), strict=True):
    axis.imshow(estimate, cmap="gray_r", vmin=min(0, estimate.min()), vmax=max(1, estimate.max()))
    axis.set(title=title, xlabel=f"error in X: {error(estimate):.0%}", xticks=[], yticks=[])
plt.show()
