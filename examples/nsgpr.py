"""Fit surfaces whose variance grows, and whose direction of dependence turns, along one axis."""

import matplotlib.pyplot as plt
import numpy as np
import torch

import gpfda_torch as gf
from gpfda_torch.kernels import NonstationaryKernel


def turning(x):
    angle = torch.pi * (x[..., 0] - 0.5) / 2
    along = torch.stack([angle.cos(), angle.sin()], dim=-1)
    return 0.15**2 * torch.eye(2) + 0.5**2 * along[..., :, None] * along[..., None, :]


random = np.random.default_rng(0)
x = random.uniform(size=(200, 2))
covariance = NonstationaryKernel(turning, lambda x: 1 + 2 * x[..., 0])(torch.tensor(x)).to_dense()
f = random.multivariate_normal(np.zeros(200), covariance.numpy(), size=15)  # a surface in each row
y = f + random.normal(scale=0.1, size=f.shape)
train, test = slice(120), slice(120, None)

model = gf.NSGPR(varying_dims=[0]).fit(x[train], y[:, train])
stationary = gf.GPR().fit(x[train], y[:, train])
print(model.summary())
low, high = model.parameter_intervals([[0.5, 0.5]])
print(f"std at the centre, truly 2: from {low.std[0]:.2f} to {high.std[0]:.2f}")
for fitted in (model, stationary):
    error = fitted.predict(x[test]).mean - f[:, test]
    print(f"{type(fitted).__name__}: RMSE {np.sqrt(np.mean(error**2)):.3f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
gf.plot.varying_parameter(model, "std", ax=left)
gf.plot.varying_parameter(model, "correlation[0, 1]", dims=[0, 1], ax=middle)
gf.plot.dependence(model, ax=right)
figure.savefig("nsgpr.png")
