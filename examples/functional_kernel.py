"""Predict a number from a whole curve, sampled on an uneven grid, in a stock exact GP."""

import gpytorch
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gpfda_torch.kernels import FunctionalKernel


class Model(gpytorch.models.ExactGP):
    def __init__(self, curves, y, grid):
        super().__init__(curves, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = ScaleKernel(FunctionalKernel(RBFKernel(), grid))

    def forward(self, curves):
        return gpytorch.distributions.MultivariateNormal(self.mean(curves), self.kernel(curves))


torch.manual_seed(0)
grid = torch.linspace(0, 1, 40, dtype=torch.float64) ** 2  # dense at the start
shapes = torch.stack([grid, torch.sin(3 * grid), torch.cos(6 * grid)])
curves = torch.randn(200, 3, dtype=torch.float64) @ shapes  # a curve in each row
energy = torch.trapezoid(curves**2, grid)
y = energy + 0.1 * torch.randn_like(energy)
train, test = slice(150), slice(150, None)

model = Model(curves[train], y[train], grid).double()
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(100):
    optimizer.zero_grad()
    loss = -mll(model(curves[train]), y[train])
    loss.backward()
    optimizer.step()

model.eval()
with torch.no_grad():
    error = model(curves[test]).mean - energy[test]
print(f"RMSE on new curves {error.square().mean().sqrt():.2f}, spread {energy[test].std():.2f}")
print(f"noise: fitted {model.likelihood.noise.sqrt().item():.2f}, true 0.10")
