"""Time four joint draws at 40,000 rows from each structured kernel, in a stock ExactGP.

The rows are 400 sites by 100 times. The posterior has as many training rows, at other sites and
times. Its figures include the factorisation of those, and its draws include the noise.
KeOps compiles on its first run, so take its figures from the second.

    python scripts/benchmarks/draws.py [--sites 400] [--times 100] [--device cuda]
"""

import argparse
from functools import partial

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel
from measuring import Failed, Table, apart, cost

from gpfda_torch import kernels


def matern(**kwargs):
    return MaternKernel(1.5, **kwargs).initialize(lengthscale=0.3)


def cosines(t):
    return torch.stack([torch.cos(k * torch.pi * t) for k in range(3)], dim=-1)


def on_knots(base, columns):
    return kernels.NystromKernel(base, torch.rand(200, columns))


KERNELS = {
    "Separable": lambda: kernels.SeparableKernel(
        matern(active_dims=[0, 1]), matern(active_dims=[2])
    ),
    "CPACE": lambda: kernels.CPACEKernel(cosines, [matern() for _ in range(3)]),
    "CPACE, Nyström scores": lambda: kernels.CPACEKernel(
        cosines, [on_knots(matern(), 2) for _ in range(3)]
    ),
    "Nyström": lambda: on_knots(matern(), 3),
    "Nyström on KeOps": lambda: on_knots(kernels.KeOpsKernel(matern()), 3),
}


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.01))
        self.kernel = ScaleKernel(kernel)

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def rows(sites, times):
    places = torch.rand(sites, 2).repeat_interleave(times, 0)
    return torch.column_stack([places, torch.rand(times).repeat(sites)])


@torch.no_grad()
def run(name, is_posterior, sites, times, device):
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    x, new = (rows(sites, times).to(device) for _ in range(2))
    model = Model(x, torch.sin(4 * x[:, 0]) * x[:, 2], KERNELS[name]()).to(device)
    with cost() as figures:
        if is_posterior:
            distribution = model.likelihood(model.eval()(new))
        else:
            with gpytorch.settings.lazily_evaluate_kernels(False):
                distribution = model(x)
        distribution.sample(torch.Size([4]))
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sites", type=int, default=400)
    parser.add_argument("--times", type=int, default=100)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    table = Table(["Kernel", "Draws"], ["Seconds", "Peak GB"])
    for name in KERNELS:
        for kind in ("prior", "posterior"):
            job = partial(run, name, kind == "posterior", args.sites, args.times, args.device)
            try:
                figures = apart(job)
            except Failed as error:
                table.add(name, kind, str(error))
            else:
                table.add(name, kind, f"{figures['seconds']:.2f}", f"{figures['gigabytes']:.2f}")


if __name__ == "__main__":
    main()
