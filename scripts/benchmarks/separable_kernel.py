"""Time SeparableKernel in a stock ExactGP, on a full grid and on grids with gaps.

The rows are shuffled, and a step includes finding the grid, the likelihood and all its gradients.
A prediction is the mean and variance at 20 scattered points, with the factorisation.
"""

import argparse
import statistics
import time

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpfda_torch.kernels import SeparableKernel


class GridModel(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.likelihood.noise = 0.04
        factors = MaternKernel(nu=1.5, active_dims=[0]), MaternKernel(nu=2.5, active_dims=[1])
        self.kernel = ScaleKernel(SeparableKernel(*factors))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    def step(self):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self.train())
        value = mll(self(*self.train_inputs), self.train_targets)
        value.backward()
        return value.item()  # Waits for the device to finish.

    @torch.no_grad()
    def predict(self):
        new = 10 * torch.rand_like(self.train_inputs[0][:20])
        return self.train().eval()(new).variance.sum().item()


def shuffled_grid(size):
    axis = torch.linspace(0, 10, size, dtype=torch.float64)
    return torch.cartesian_prod(axis, axis)[torch.randperm(size**2)]


def median_seconds(function, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--size", type=int, default=1000, help="side of the full grid")
    parser.add_argument("--gappy-size", type=int, default=200, help="side of the grids with gaps")
    parser.add_argument("--repeats", type=int, default=3, help="runs to time")
    args = parser.parse_args()
    if min(args.size, args.gappy_size) < 5 or args.repeats < 1:
        parser.error("the sizes must be at least 5, and --repeats at least 1")

    torch.manual_seed(0)
    side, gappy = args.gappy_size, shuffled_grid(args.gappy_size)
    cases = {
        f"{args.size} x {args.size}, full": shuffled_grid(args.size),
        f"{side} x {side}, {side} gaps": gappy[side:],
        f"{side} x {side}, 30% gaps": gappy[: round(0.7 * len(gappy))],
        f"{side} x {side}, one cloud": gappy[(gappy - 5).norm(dim=-1) > 2],
    }
    print(f"float64, {args.device}, {torch.get_num_threads()} thread(s)")
    print(f"{'grid':<24}{'rows':>9}{'step, s':>10}{'prediction, s':>15}")
    for name, x in cases.items():
        x = x.to(args.device)
        y = x[:, 0].sin() * x[:, 1].cos() + 0.2 * torch.randn_like(x[:, 0])
        GridModel(x[:20], y[:20]).to(x).step()  # Warm up.
        model = GridModel(x, y).to(x)
        step, predict = (median_seconds(run, args.repeats) for run in (model.step, model.predict))
        print(f"{name:<24}{len(x):>9}{step:>10.2f}{predict:>15.2f}", flush=True)


if __name__ == "__main__":
    main()
