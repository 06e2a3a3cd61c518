"""Fit a trend and a yearly cycle to readings of which one in six is far too low, with Huber's loss.

The data are Keeling and Whorf's weekly record of CO₂ at Mauna Loa, as shipped with statsmodels. The faults
are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import jaxnear as jn

record = co2.load_pandas().data["co2"].loc["1990":].dropna()
years, clean = (record.index.year + record.index.day_of_year / 365.25).to_numpy(), record.to_numpy()
rng = np.random.default_rng(0)
faulty = rng.random(len(clean)) < 1 / 6
readings = clean - faulty * rng.uniform(5, 60, len(clean))

t = years - 1996
waves = [wave(2 * np.pi * k * t) for k in (1, 2) for wave in (np.sin, np.cos)]
B = np.column_stack([np.vander(t, 4), *waves])
fits = {
    "least squares": B @ jn.nearest(readings, jn.Unconstrained(), B=B),
    "Huber": B @ jn.nearest(readings, jn.Unconstrained(), B=B, loss=jn.Huber(0.5)),  # the scatter, in ppm
}
errors = {label: np.sqrt(np.mean((fit - clean) ** 2)) for label, fit in fits.items()}
print(f"{faulty.sum()} of {len(readings)} readings are faulty")
for label, error in errors.items():
    print(f"{label}: {error:.2f} ppm from the true record")
assert errors["Huber"] < errors["least squares"] / 5

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.6), width_ratios=(3, 2), layout="constrained")
left.plot(years, readings, ".", color="0.6", markersize=4, label="readings")
for label, fit in fits.items():
    left.plot(years, fit, label=label)
    right.plot(years, fit - clean)
left.set(title="CO₂ at Mauna Loa, with simulated faults", xlabel="year", ylabel="ppm")
right.set(title="fit minus the true record", xlabel="year", ylabel="ppm")
left.legend(loc="lower right", ncols=3)
plt.show()
