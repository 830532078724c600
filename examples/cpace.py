"""Predict whole curves at sites that were never visited, from a few noisy readings at others."""

import matplotlib.pyplot as plt
import numpy as np

import gpfda_torch as gf

data = gf.simulate.spatial_curves("C", shape=(20, 16))
model = gf.CPACE(kernel="matern32").fit(data.sites, data.t, data.y)
print(model.summary())

unseen, truth = data.grid[~data.seen], data.truth[~data.seen]
prediction = model.predict(unseen, data.times)
low, high = prediction.interval(0.95)
print(f"RMSE at unseen sites: {np.sqrt(np.mean((prediction.mean - truth) ** 2)):.3f}")
print(f"Coverage of the 95% bands: {np.mean((low <= truth) & (truth <= high)):.1%}")

figure, (curve, functions, scores) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
mean = model.mean_function_(data.times)
draws = model.sample(unseen[:1], data.times, n_samples=5)[:, 0]
curve.fill_between(data.times, low[0] - mean, high[0] - mean, alpha=0.2, label="95% band")
curve.plot(data.times, (draws - mean).T, color="C0", linewidth=0.6)
curve.plot(data.times, truth[0] - mean, color="black", label="truth")
curve.set(title="Draws at an unseen site, less the mean", xlabel="time")
curve.legend()
gf.plot.eigenfunctions(model, ax=functions)
gf.plot.score_map(model, 0, sites=data.grid, ax=scores)
figure.savefig("cpace.png", dpi=100)
