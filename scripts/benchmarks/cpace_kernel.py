"""Time one likelihood-and-gradient step of CPACEKernel beside the same kernel written densely.

The data follow scenario B of Austin's thesis (sections 6.1 and 6.3): half of the sites of a
64 x 48 grid, 6 to 12 noisy readings at each, and two components with exponential covariances.
The dense side runs with GPyTorch's defaults, under which it is approximate above 800 rows, and
needs about 8 GB at full size. On a CPU, "of matmul" is the step's useful arithmetic, (N K)^3
operations for a Cholesky factor and its inverse, as a share of what a large matrix product does in
the same time.
"""

import argparse
import copy
import math
import statistics
import time

import gpytorch
import torch
from gpytorch.kernels import Kernel
from measuring import matmul_rate

from gpfda_torch.kernels import CPACEKernel
from gpfda_torch.simulate.spatial import spatial_curves

GRID = (64, 48)


class DenseCPACEKernel(Kernel):
    """The formula as one would write it in stock GPyTorch."""

    def __init__(self, eigenfunctions, score_kernels):
        super().__init__()
        self.eigenfunctions = eigenfunctions
        self.score_kernels = torch.nn.ModuleList(score_kernels)

    def forward(self, x1, x2, **params):
        left, right = self.eigenfunctions(x1[:, -1]), self.eigenfunctions(x2[:, -1])
        return sum(
            torch.outer(left[:, k], right[:, k]) * kernel(x1[:, :-1], x2[:, :-1]).to_dense()
            for k, kernel in enumerate(self.score_kernels)
        )


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, noise):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.likelihood.noise = noise
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def time_step(kernel_class, truth, x, y, repeats):
    """Return the median seconds of a step, and the log likelihood per observation."""
    kernel = kernel_class(truth.kernel.eigenfunctions, copy.deepcopy(truth.kernel.score_kernels))
    model = Model(x, y, kernel, truth.noise_variance).to(x)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    seconds = []
    for _ in range(repeats):
        model.zero_grad()
        start = time.perf_counter()
        value = mll(model(x), y)
        value.backward()
        value = value.item()  # Waits for the device to finish, and frees the graph.
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), value


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--sites", type=int, default=1536, help="observed sites (default: 1536)")
    parser.add_argument("--repeats", type=int, default=3, help="steps to time (default: 3)")
    parser.add_argument("--skip-dense", action="store_true", help="time CPACEKernel alone")
    args = parser.parse_args()
    if not 1 <= args.sites <= math.prod(GRID):
        parser.error(f"--sites must be between 1 and {math.prod(GRID)}")
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")

    torch.manual_seed(0)
    truth = spatial_curves("B", shape=GRID, n_seen=args.sites)
    x = torch.column_stack([torch.tensor(truth.sites), torch.tensor(truth.t)])
    y = torch.tensor(truth.y - truth.mean_function(truth.t))
    runs = [(CPACEKernel, "float64"), (CPACEKernel, "float32")]
    if not args.skip_dense:
        runs.append((DenseCPACEKernel, "float32"))

    print(f"{len(y)} rows, {args.sites} sites, {args.device}, {torch.get_num_threads()} thread(s)")
    print(f"{'kernel':<18}{'dtype':<9}{'seconds':>9}{'of matmul':>11}{'log likelihood / n':>21}")
    timings, operations = [], (args.sites * len(truth.kernel.score_kernels)) ** 3
    for kernel_class, dtype in runs:
        data = [tensor.to(args.device, getattr(torch, dtype)) for tensor in (x, y)]
        time_step(kernel_class, truth, *(tensor[:50] for tensor in data), repeats=1)  # Warm up.
        seconds, value = time_step(kernel_class, truth, *data, args.repeats)
        timings.append(seconds)
        share = "-"
        if kernel_class is CPACEKernel and data[0].is_cpu:
            share = f"{operations / seconds / matmul_rate(data[0].dtype):.0%}"
        name = kernel_class.__name__
        print(f"{name:<18}{dtype:<9}{seconds:>9.3f}{share:>11}{value:>21.6f}", flush=True)
    if not args.skip_dense:
        double, single, dense = timings
        print(f"Speed-up: {dense / single:.1f} in float32, {dense / double:.1f} in float64")


if __name__ == "__main__":
    main()
