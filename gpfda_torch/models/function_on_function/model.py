"""Lian's model as GPyTorch modules, with his priors carried over to the units of the data."""

import math

import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.priors import UniformPrior
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.basis.quadrature import trapezoid_weights
from gpfda_torch.inference.likelihood.model import GPModel
from gpfda_torch.inference.likelihood.priors import InverseGammaPrior
from gpfda_torch.inference.methods.inducing import choose_inducing_points
from gpfda_torch.inference.training import NOISE_FLOOR
from gpfda_torch.kernels import FunctionalKernel, NystromKernel, SeparableKernel
from gpfda_torch.kernels.white import WhiteKernel
from gpfda_torch.models.function_on_function.pairs import Pairs

_RANGES = ["curve range", "time range"]
_MOST_COMPARED = 1000  # points whose distances are averaged
_MOST_HELD = 2**23  # entries of the training inputs, which repeat each curve T times


class ResponseModel(GPModel):
    """A GP whose input is a curve's S values, followed by a time.

    Args:
        pairs: The data, which set the mean, the priors and the starting values.
        range_factor: How far a range may be from the mean distance, up or down.
        nugget: Whether the kernel between curves has a white part.
    """

    def __init__(self, pairs: Pairs, range_factor: float, nugget: bool = False) -> None:
        width, variance = len(pairs.x_grid), pairs.observed.var()
        noise = _rough_noise(pairs).clamp(1e-6 * variance, variance / 40)
        weighted = pairs.x * trapezoid_weights(pairs.x_grid).sqrt()
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            curves = _gaussian(_mean_distance(weighted), range_factor)
            if nugget:
                one = variance.new_ones(())
                curves += ScaleKernel(WhiteKernel(), **_variance("outputscale", one / 1000, one))
            product = SeparableKernel(
                FunctionalKernel(curves, pairs.x_grid, active_dims=range(width)),
                _gaussian(_mean_distance(pairs.t[:, None]), range_factor, active_dims=[width]),
            )
            kernel = ScaleKernel(product, **_variance("outputscale", 1.5 * variance, variance))
            likelihood = GaussianLikelihood(**_variance("noise", 2 * noise, variance))
            super().__init__(ConstantMean().requires_grad_(False), kernel, likelihood)
        self.to(pairs.y)
        self.mean_module.constant = pairs.observed.mean()
        kernel.outputscale, likelihood.noise = variance, noise
        self.has_diagonal_correction = False
        self.names = ["signal variance", "noise variance", *_RANGES]
        if nugget:
            self.names.append("nugget")
            curves.kernels[1].outputscale = variance.new_tensor(0.03)

    @property
    def factors(self) -> torch.nn.ModuleList:
        """The kernels between curves and between times."""
        return self.covar_module.base_kernel.kernels

    @property
    def parents(self) -> list[Kernel]:
        """The same, without any knots."""
        return [k.base_kernel if isinstance(k, NystromKernel) else k for k in self.factors]

    @property
    def gaussians(self) -> list[Kernel]:
        """The two kernels that have a length scale."""
        return [part for part in self.modules() if isinstance(part, RBFKernel)]

    @property
    def nuggets(self) -> list[Tensor]:
        """δ, if the model has it."""
        parts = self.parents[0].modules()
        return [part.outputscale for part in parts if isinstance(part, ScaleKernel)]

    def values(self) -> Tensor:
        """s², τ², ρ1, ρ2 and any δ, as `names` lists them."""
        ranges = [math.sqrt(2) * kernel.lengthscale for kernel in self.gaussians]
        parts = [self.covar_module.outputscale, self.likelihood.noise, *ranges, *self.nuggets]
        return torch.cat([part.detach().reshape(1) for part in parts])

    def ranges_at_limits(self) -> list[str]:
        """The names of the ranges that are within 2% of an end of their prior."""
        names = []
        for name, kernel in zip(_RANGES, self.gaussians, strict=True):
            prior, value = kernel.lengthscale_prior, kernel.lengthscale
            if not 1.02 * prior.low < value < prior.high / 1.02:
                names.append(name)
        return names

    def describe(self) -> str:
        """Whether and how the model is approximate."""
        factors = zip(self.factors, ("curves", "times"), strict=True)
        knots = [(kernel, axis) for kernel, axis in factors if isinstance(kernel, NystromKernel)]
        if not knots:
            return "exact"
        places = " and ".join(f"{len(kernel.inducing_points)} {axis}" for kernel, axis in knots)
        correction = "diagonal" if self.has_diagonal_correction else knots[0][0].correction
        return f"approximate: knots at {places}, {correction or 'no'} correction"

    def axes(self, x: Tensor, t: Tensor) -> list[Tensor]:
        """Curves, (n, S), and times, (T,), each in its own columns of the model's inputs."""
        return [pad(x, (0, 1)), pad(t[:, None], (x.size(-1), 0))]

    def add_knots(
        self, pairs: Pairs, curves: int | None, times: int | None, correction: str | None, seed: int
    ) -> None:
        """Turn the model into a predictive process, on random curves and evenly spaced times."""
        # The diagonal that the product loses is not a product of its factors' diagonals, so that
        # correction is left to `noise_at`. Its predictions start from the exact prior as well.
        own = None if correction is None else "variance"
        self.has_diagonal_correction = correction == "diagonal" and bool(curves or times)
        if curves:
            knots = choose_inducing_points(pairs.x, curves, "random", seed=seed)
            self.factors[0] = _with_knots(self.factors[0], knots, own)
        if times:
            steps = torch.linspace(0, 1, times, dtype=pairs.t.dtype, device=pairs.t.device)
            self.factors[1] = _with_knots(
                self.factors[1], torch.lerp(*pairs.t.aminmax(), steps), own
            )

    def hold(self, pairs: Pairs) -> None:
        """Set the `ExactGP` training data, unless they are large or need a diagonal correction."""
        is_small = len(pairs.observed) * len(pairs.x_grid) < _MOST_HELD
        if is_small and not self.has_diagonal_correction:
            rows, columns = (~pairs.y.isnan()).nonzero().mT
            inputs = torch.cat([pairs.x[rows], pairs.t[columns, None]], dim=-1)
            self.set_train_data(inputs, pairs.observed, strict=False)

    def noise_at(self, x: Tensor) -> Tensor:
        """τ², and under the diagonal correction the variance that the knots lose."""
        if not self.has_diagonal_correction:
            return super().noise_at(x)
        whole = self.covar_module.outputscale * (1 + sum(self.nuggets))
        lost = whole - self.covar_module(x, diag=True)
        return super().noise_at(x) + lost.clamp_min(0)


def _with_knots(kernel: Kernel, knots: Tensor, correction: str | None) -> Kernel:
    with torch.device("cpu"):
        return NystromKernel(kernel, knots, correction).to(knots.device)


def _gaussian(distance: Tensor, factor: float, active_dims: list[int] | None = None) -> Kernel:
    """exp(-d² / ρ²), with ρ uniform within `factor` of `distance`, where it starts."""
    centre = distance.cpu() / math.sqrt(2)  # GPyTorch's length scale is ρ / √2
    low, high = centre / factor, centre * factor
    kernel = RBFKernel(
        active_dims=active_dims,
        lengthscale_prior=UniformPrior(low, high, validate_args=False),
        lengthscale_constraint=_bounded(Interval(0, 1), lower_bound=low, upper_bound=high),
    )
    return kernel.double().initialize(lengthscale=centre)


def _variance(name: str, scale: Tensor, total: Tensor) -> dict[str, torch.nn.Module]:
    """GPyTorch's keywords for a variance with the prior IG(2, `scale`), kept as a logarithm."""
    positive = GreaterThan(0, transform=torch.exp, inv_transform=torch.log)
    return {
        f"{name}_prior": InverseGammaPrior(scale.new_tensor(2.0), scale),
        f"{name}_constraint": _bounded(positive, lower_bound=NOISE_FLOOR * total),
    }


def _bounded(constraint: Interval, **bounds: Tensor) -> Interval:
    """Set the bounds afterwards, because the constructor would round them to float32."""
    for name, bound in bounds.items():
        setattr(constraint, name, bound)
    return constraint


def _mean_distance(points: Tensor) -> Tensor:
    if len(points) > _MOST_COMPARED:
        points = choose_inducing_points(points, _MOST_COMPARED, "random")
    return torch.pdist(points).mean()


def _rough_noise(pairs: Pairs) -> Tensor:
    """The noise variance if second differences in time were all noise: infinite without any."""
    differences = pairs.y[:, pairs.t.argsort()].diff(n=2)
    return (differences.square().nanmean() / 6).nan_to_num(math.inf)
