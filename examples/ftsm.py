"""Forecast a series of noisy images that has land and gaps."""

import matplotlib.pyplot as plt
import numpy as np

import gpfda_torch as gf

data = gf.simulate.image_series(shape=(32, 48), seed=1)
images = data.images[:54].copy()
images[:, :8, :12] = np.nan  # land
images[2::3, 16:, 28:] = np.nan  # clouds

model = gf.FTSM().fit(data.t[:54], images)
forecast, truth = model.predict(data.t[56:57]), data.truth[56]
print(f"{model.n_components_} components, and a noise variance of {model.noise_variance_:.2f}")
print(f"RMSE three steps ahead: {np.sqrt(np.nanmean((forecast.mean - truth) ** 2)):.2f}")

panels = {"The last image": images[-1], "Three steps on": truth, "Forecast": forecast.mean[0]}
figure, axes = plt.subplots(1, 4, figsize=(14, 2.8), layout="constrained")
for ax, (title, values) in zip(axes, panels.items(), strict=False):
    image = ax.imshow(values, vmin=truth.min(), vmax=truth.max())
    ax.set_title(title)
figure.colorbar(image, ax=axes[:3])
figure.colorbar(axes[3].imshow(forecast.std[0], cmap="magma"))
axes[3].set_title("Its standard deviation")
figure.savefig("ftsm.png")
