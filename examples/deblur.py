"""Deblur an image, A = B X C + noise, with and without the knowledge that pixels are nonnegative.

The image is the Hubble eXtreme Deep Field (NASA), as shipped with scikit-image. Blur and noise are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data

import jaxnear as jn

sky = color.rgb2gray(data.hubble_deep_field())[200:360, 300:460]
sky = np.maximum(sky - np.quantile(sky, 0.8), 0)  # remove the background
offsets = np.subtract.outer(np.arange(len(sky)), np.arange(len(sky)))
blur = np.exp(-0.5 * (offsets / 2) ** 2) / (2 * np.sqrt(2 * np.pi))
observed = blur @ sky @ blur.T + 0.003 * np.random.default_rng(0).normal(size=sky.shape)

images = {"truth": sky, "observed": observed}
for constraint in (jn.Unconstrained(), jn.Nonnegative()):
    solution = jn.solve(observed, constraint, B=blur, C=blur.T, ridge=1e-3)
    images[type(constraint).__name__] = solution.X
    print(constraint, solution)
    assert solution.converged

figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), layout="constrained")
for axis, (title, image) in zip(axes, images.items(), strict=True):
    error = np.linalg.norm(image - sky) / np.linalg.norm(sky)
    print(f"{title}: relative error {error:.3f}")
    axis.imshow(image, vmin=-0.1, vmax=0.5, cmap="gray")
    axis.set(title=f"{title}, error {error:.2f}", xticks=[], yticks=[])
plt.show()
