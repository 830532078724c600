"""The single runs of `inference.py`. Each makes its data and returns its figures."""

import statistics
from collections.abc import Callable

import gpytorch
import numpy as np
import torch
import xarray as xr
from gpytorch.kernels import InducingPointKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from measuring import CUBES, cost
from scipy.stats import norm
from torch import Tensor

import gpfda_torch as gf
from gpfda_torch.inference.likelihood.method import GPModel, Method, Replicates
from gpfda_torch.kernels import CPACEKernel, GibbsKernel, KeOpsKernel, NystromKernel
from gpfda_torch.metrics import score

Figures = dict[str, float]


class StockModel(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel, likelihood: GaussianLikelihood):
        super().__init__(x, y, likelihood)
        self.kernel = kernel

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def konzen(
    method: Method | str, a: float, shape: tuple[int, int], device: str, known: bool = False
) -> Figures:
    """100 surfaces with covariance 2 exp(-a d² / 2) and noise 0.1, nine tenths of them seen."""
    random = np.random.default_rng(0)
    x = random.permutation(np.indices(shape, dtype=float).reshape(2, -1).T)
    truth = ScaleKernel(RBFKernel(ard_num_dims=2)).double().requires_grad_(False)
    truth.outputscale, truth.base_kernel.lengthscale = 2.0, a**-0.5
    covariance = truth(torch.as_tensor(x)).to_dense().numpy() + 0.01 * np.eye(len(x))
    y = random.multivariate_normal(np.zeros(len(x)), covariance, 100, method="cholesky")
    n = len(x) * 9 // 10
    seen, held = y[:, :n], y[:, n:]

    kernel, noise = (truth, 0.01) if known else (ScaleKernel(RBFKernel(ard_num_dims=2)), None)
    model = gf.GPR(kernel, "zero", method, noise_variance=noise, device=device, progress=False)
    with cost() as spent:
        predicted = model.fit(x[:n], seen).predict(x[n:], noisy=True)
    trivial = norm.logpdf(held, seen.mean(1, keepdims=True), seen.std(1, keepdims=True))
    return spent | {
        "smse": (((held - predicted.mean) ** 2).mean(1) / held.var(1)).mean(),
        "msll": (trivial - norm.logpdf(held, predicted.mean, predicted.std)).mean(),
        "converged": model.converged_,
    }


def heaton(method: Method, n: int | None, n_test: int | None, device: str) -> Figures:
    """The competition's split, or `n` and `n_test` random cells of its two parts."""
    image = xr.load_dataset(CUBES / "lst_modis_heaton.nc").isel(time=0).to_dataframe().reset_index()

    def cells(name: str, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        rows = image.dropna(subset=name)
        rows = rows.sample(count, random_state=0) if count else rows
        return rows[["x", "y"]].to_numpy(copy=True), rows[name].to_numpy(float, copy=True)

    kernel = ScaleKernel(gf.kernels.GeneralMaternKernel(nu=0.5, ard_num_dims=2))
    model = gf.GPR(kernel, "linear", method, device=device, progress=False)
    return _fit_and_score(model, *cells("observed", n), *cells("withheld", n_test))


def scattered(method: Method, n: int, device: str) -> Figures:
    model = gf.GPR(inference=method, device=device, progress=False)
    return _fit_and_score(model, *_scatter(n, seed=0), *_scatter(min(n, 10_000), seed=1))


def one_step(method: Method, n: int, device: str) -> Figures:
    """One likelihood and gradient, and then predictions: all that a fit ever holds in memory."""
    x, y = _scatter(n, seed=0)
    x_test, y_test = _scatter(min(n, 10_000), seed=1)
    pilot = gf.GPR(mean="zero", inference=gf.SubsetOfData(500), device=device, progress=False)
    model = GPModel(gpytorch.means.ZeroMean(), pilot.fit(x, y).kernel_).to(device, torch.float64)
    model.likelihood.noise = pilot.noise_variance_
    x, y, x_test = (torch.as_tensor(array, device=device) for array in (x, y, x_test))
    data = Replicates(x, y[None], None)
    with cost() as spent:
        model.covar_module = method._wrap(model.covar_module, [data], 0)
        method._objective(model.train(), [data], 0).log_likelihood().backward()
        with torch.no_grad():
            mean, variance = method._latent(model.eval(), data, x_test, 0)
            std = (variance + pilot.noise_variance_).sqrt()
    return spent | score(y_test, mean[0].cpu().numpy(), std.cpu().numpy())


def colorado(backend: str, m: int, steps: int, stride: int, device: str) -> Figures:
    """Adam on three empirical components of the anomalies from each date's mean."""
    cube = xr.load_dataset(CUBES / "lst_modis_colorado_plateau.nc").thin(lat=stride, lon=stride)
    cube = cube.astype(float).stack(site=("lat", "lon"))
    cube = cube - cube["observed"].mean("site")
    scale = float(cube["observed"].std())
    sites = torch.tensor(np.column_stack([cube.lon, cube.lat]), device=device)

    def rows(name: str) -> tuple[Tensor, Tensor]:
        values = torch.tensor(cube[name].values / scale, device=device)
        date, site = values.isfinite().nonzero().T
        return torch.column_stack([sites[site], date]), values[date, site]

    (x, y), (x_test, y_test) = rows("observed"), rows("withheld")
    anomalies = torch.tensor(cube["observed"].fillna(0).values / scale, device=device)
    variances, vectors = torch.linalg.eigh(anomalies @ anomalies.T / len(sites))
    components = (vectors * variances.clamp_min(0).sqrt())[:, -3:]

    knots = gf.choose_inducing_points(sites, m)
    bases = [MaternKernel(nu=1.5) for _ in range(3)]
    if backend == "keops":
        bases = [KeOpsKernel(base, "keops") for base in bases]
    scores = [ScaleKernel(NystromKernel(base, knots)) for base in bases]
    kernel = CPACEKernel(lambda date: components[date.long()], scores)
    model = StockModel(x, y, kernel, GaussianLikelihood()).to(x)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)

    def step() -> float:
        optimizer.zero_grad()
        value = mll(model(x), y)
        (-value).backward()
        optimizer.step()
        return value.item()

    with cost() as spent:
        timing = _repeated(step, steps - 1)
        with torch.no_grad(), gpytorch.settings.skip_posterior_variances():
            error = model.eval()(x_test).mean - y_test
    return spent | timing | {"rmse": scale * error.square().mean().sqrt().item()}


def likelihood_step(which: str, n: int, m: int, device: str) -> Figures:
    """The subset of regressors' log likelihood per point and its gradient, computed three ways."""
    x, y = (torch.as_tensor(array, device=device) for array in _scatter(n, seed=0))
    base, likelihood = ScaleKernel(MaternKernel()), GaussianLikelihood()
    points = gf.choose_inducing_points(x, m)
    if which == "InducingPointKernel":
        kernel = InducingPointKernel(base, points, likelihood)
        kernel.inducing_points.requires_grad_(False)
    else:
        kernel = NystromKernel(base, points, correction=None)

    if which == "SubsetOfRegressors":
        model = GPModel(gpytorch.means.ZeroMean(), kernel).to(x)
        model.likelihood.noise = likelihood.noise.item()
        objective = gf.SubsetOfRegressors(m)._objective(model, [Replicates(x, y[None], None)], 0)
        log_likelihood = objective.log_likelihood
    else:
        model = StockModel(x, y, kernel, likelihood).to(x)

        def log_likelihood() -> Tensor:  # without InducingPointKernel's variational trace term
            return likelihood(model(x)).log_prob(y)

    def step() -> float:
        value = log_likelihood() / n
        value.backward()
        return value.item()

    with cost() as spent:
        timing = _repeated(step, 3)
    return spent | timing


@torch.no_grad()
def gibbs_product(backend: str, n: int, device: str) -> Figures:
    x, y = (torch.as_tensor(array, device=device) for array in _scatter(n, seed=0))
    dense = GibbsKernel(lambda x: 0.3 + x / 10)
    kernel = KeOpsKernel(dense, backend)
    kernel(x[:1000]) @ y[:1000]  # compiles the formula
    with cost() as spent:
        product = kernel(x) @ y
    expected = dense(x[:20], x).to_dense() @ y
    return spent | {"error": ((product[:20] - expected).norm() / expected.norm()).item()}


def _scatter(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    east, north = random.uniform(0, 10, (2, n))
    y = np.sin(2 * east) * np.cos(north + east) + random.normal(scale=0.2, size=n)
    return np.column_stack([east, north]), y


def _fit_and_score(
    model: gf.GPR, x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray
) -> Figures:
    with cost() as spent:
        predicted = model.fit(x, y).predict(x_test, noisy=True)
    return spent | score(y_test, predicted.mean, predicted.std) | {"converged": model.converged_}


def _repeated(step: Callable[[], float], count: int) -> Figures:
    """The median seconds of `count` steps after one that warms up, and the last one's value."""
    seconds = []
    for _ in range(count + 1):
        with cost() as spent:
            value = step()
        seconds.append(spent["seconds"])
    return {"step": statistics.median(seconds[1:]), "likelihood": value}
