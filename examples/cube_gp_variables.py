"""Cokrige a cloudy variable from a clear one, with elevation as a covariate."""

import gpytorch
import torch
from gpytorch.kernels import IndexKernel, LinearKernel, MaternKernel

import gpfda_torch as gf

torch.manual_seed(0)
places = torch.cartesian_prod(*[torch.arange(14.0, dtype=torch.float64)] * 2)
times = torch.arange(6.0, dtype=torch.float64)
(east, north), day = places.T, times[:, None]
elevation, weather = torch.randn(196), torch.randn(6, 196) / 2
first = torch.sin(east / 4 - day / 2) + weather - elevation / 2 + 0.1 * torch.randn(6, 196)
second = torch.cos(north / 4 + day / 3) - weather + 0.1 * torch.randn(6, 196)
cloud = torch.sin(east / 2 + 2 * day) * torch.cos(north / 3 - day**2) > 0.3

# The columns are east, north, elevation and the variable's index. The kernel's fifth is time.
sites = torch.cat([torch.column_stack([places, elevation, 0 * east + index]) for index in (0, 1)])


def term(in_space):
    between = IndexKernel(2, rank=1, active_dims=[3]).initialize(var=torch.full((2,), 0.1))
    return gf.kernels.SeparableKernel(in_space, between, MaternKernel(active_dims=[4]))


ranges = [MaternKernel(active_dims=[0, 1]).initialize(lengthscale=own) for own in (0.5, 5.0)]
kernel = gf.kernels.SumKernel(*map(term, [*ranges, LinearKernel(active_dims=[2])]))
likelihood = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.02)
parts = gpytorch.means.ZeroMean(), kernel, likelihood
cloudy = first.where(~cloud, torch.nan)
model = gf.CubeGP(sites, times, torch.cat([cloudy, second], dim=1), *parts).double()

optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
for batch in torch.randint(model.num_blocks, (60, 2)):
    optimizer.zero_grad()
    (-model(batch)).backward()
    optimizer.step()

alone = gf.CubeGP(sites[:196], times, cloudy, *parts)
for name, own in (("alone", alone), ("with the second variable", model)):
    mean = own.predict()[0][:, :196]
    print(f"{name}: RMSE {gf.metrics.rmse(first[cloud], mean[cloud]):.2f}")
