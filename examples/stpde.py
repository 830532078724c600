"""Smooth ten noisy replicates of a field on a C-shaped domain, whose arms must not mix."""

import matplotlib.pyplot as plt
import numpy as np

import gpfda_torch as gf

data = gf.simulate.horseshoe(n_replicates=10)
model = gf.STPDE(data.boundary).fit(data.sites, data.t, data.y)
print(model.summary())

unseen = gf.simulate.horseshoe(seed=1).sites
error = model.predict(unseen, data.t).mean - data.truth(unseen, data.t)
print(f"RMSE at unseen sites: {np.sqrt(np.mean(error**2)):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 2.8), layout="constrained")
gf.plot.surface(model, 0.5, ax=left, cmap="RdBu_r").set_title("The field at t = 0.5")
gf.plot.surface(model, 0.5, ax=right, std=True).set_title("Its uncertainty, and the sites")
right.scatter(*data.sites.T, s=3, color="white")
figure.savefig("stpde.png")
