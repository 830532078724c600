"""Starting values from the data, for whatever the user left at its default.

GPyTorch starts every raw parameter at zero, which is how a default is recognised. A parameter that
does not require a gradient is never touched.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.means import LinearMean, Mean
from scipy.signal import lombscargle
from torch import Tensor, nn

from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.inference.optim.coordinates import Coordinates, constraint_on
from gpfda_torch.inference.optim.minimise import minimise
from gpfda_torch.kernels import ConvolutionKernel, SeparableKernel
from gpfda_torch.kernels.convolution import has_output_index

# The ranges of the logarithm of the factors by which restarts vary a starting value.
LENGTH, AMPLITUDE, NOISE = (-4.5, 1.0), (-2.0, 2.0), (-4.0, 1.5)
_FIXED = (0.0, 0.0)


class Start:
    """Sets starting values, and records what the optimiser needs to know of them.

    Args:
        x: A sample of the inputs, (n, d).
        y: One observation at each, (n,).
    """

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.residuals = x, y
        self.units: dict[Tensor, Tensor] = {}  # as for `Coordinates`
        self.floors: dict[Tensor, Any] = {}  # numbers, or tensors with one for each value
        self.ranges: dict[Tensor, tuple[float, float]] = {}  # for restarts
        self._inputs: dict[nn.Module, Tensor] = {}

    def set(
        self, module: nn.Module, name: str, value: Tensor | float, vary: tuple[float, float]
    ) -> bool:
        """Start `raw_<name>` at `value` if the module has it, at its default. Say if it had."""
        raw = getattr(module, f"raw_{name}", None)
        if not _is_default(raw):
            return False
        assert raw is not None
        wanted = torch.zeros_like(raw) + value
        if (constraint := constraint_on(module, f"raw_{name}")) is not None:
            low, high = constraint.lower_bound, constraint.upper_bound
            margin = torch.minimum(wanted, high - low) / 100
            wanted = constraint.inverse_transform(wanted.clamp(low + margin, high - margin))
        raw.data.copy_(wanted.where(wanted.isfinite(), 0))
        self.ranges[raw] = vary
        return True

    def mean(self, mean: Mean) -> None:
        """Fit a mean that is still at its defaults by least squares, and find its units."""
        free = [p for p in mean.parameters() if p.requires_grad]
        x, y = self.x, self.residuals
        if free:
            self.units |= _units_of(lambda: mean(x) / _spread(y), free)
            drawn = {p for m in mean.modules() if type(m) is LinearMean for p in m.parameters()}
            if all(p in drawn or _is_default(p) for p in free):
                _least_squares(mean, lambda: (mean(x) - y) / _spread(y), self.units)
        self.residuals = y - mean(x).detach()

    def kernel(self, kernel: Kernel, variance: float) -> None:
        """Give the kernel this variance, and length scales to suit the inputs of each part."""
        self._inputs = _inputs_of_parts(kernel, self.x)
        with torch.no_grad():
            self._visit(kernel, variance)
        self.inducing_points(kernel)

    def inducing_points(self, kernel: Kernel) -> None:
        """Let any inducing points move in steps that suit each column."""
        for name, points in kernel.named_parameters():
            if name.endswith("inducing_points"):
                self.units[points] = _spread(points.detach()) / 4
                if has_output_index(kernel):  # any other unit would round the index off its integer
                    self.units[points][-1] = 1

    def _visit(self, kernel: Kernel, variance: float) -> None:
        x = self._inputs.get(kernel)
        if x is not None:
            self._shape(kernel, x, variance)
        parts = list(_parts(kernel))
        is_scaled = _amplitude(kernel) is not None
        if isinstance(kernel, kernels.ProductKernel | SeparableKernel):
            # One factor carries the units of the response.
            carrier = next((part for part in parts if _can_scale(part)), None)
            shares = [variance if part is carrier else 1.0 for part in parts]
        else:
            shares = [(1.0 if is_scaled else variance) / len(parts) for _ in parts]
        for part, share in zip(parts, shares, strict=True):
            self._visit(part, share)
        if x is not None and (name := _amplitude(kernel)):
            present = float(kernel.forward(x, x, diag=True).mean())
            if present > 0:
                self.set(kernel, name, getattr(kernel, name) * variance / present, AMPLITUDE)

    def _shape(self, kernel: Kernel, x: Tensor, variance: float) -> None:
        """Set the kernel's own parameters, other than a factor in front."""
        if isinstance(kernel, ConvolutionKernel):
            self._convolution(kernel, x[:, :-1], variance)
        elif isinstance(kernel, kernels.SpectralMixtureKernel):
            self.set(kernel, "mixture_weights", variance / kernel.num_mixtures, AMPLITUDE)
            octaves = 2 ** torch.arange(kernel.num_mixtures, device=x.device)[:, None, None]
            self.set(kernel, "mixture_means", octaves / (4 * _spread(x)), AMPLITUDE)
            self.set(kernel, "mixture_scales", 1 / (4 * _spread(x)), AMPLITUDE)
        elif isinstance(kernel, kernels.PeriodicKernel | kernels.CosineKernel):
            half = isinstance(kernel, kernels.CosineKernel)  # which is cos(π d / p)
            if _is_default(kernel.raw_period_length):
                self.set(kernel, "period_length", self._period(x) / (1 + half), _FIXED)
            # A small change in the period is a large one in the phase, many cycles on.
            radians = 2 * math.pi * _spread(x).mean() / kernel.period_length
            self.units[kernel.raw_period_length] = 1 / radians.clamp_min(1)
            self.set(kernel, "lengthscale", 1.0, AMPLITUDE)  # relative to the period
        elif isinstance(kernel, kernels.PolynomialKernel):
            self.set(kernel, "offset", x.square().sum(-1).mean(), AMPLITUDE)
        elif kernel.has_lengthscale:
            each = kernel.raw_lengthscale.size(-1) == x.size(-1)
            self.set(kernel, "lengthscale", typical_lengthscales(x, each), LENGTH)
        self._fields(kernel, x, variance)

    def _period(self, x: Tensor) -> Tensor:
        """The strongest period along one axis, once a trend is removed."""
        if x.size(-1) > 1 or len(x) != len(self.residuals) or len(x.unique()) < 8:
            return _spread(x).mean()
        t, y = ((x - x.mean()) / x.std())[:, 0].cpu().numpy(), self.residuals.cpu().numpy()
        y = y - np.polyval(np.polyfit(t, y, 2), t)
        angular = 2 * np.pi * np.arange(1.5, len(np.unique(t)) / 2, 0.1) / np.ptp(t)
        return 2 * np.pi / angular[lombscargle(t, y, angular).argmax()] * x.std()

    def _convolution(self, kernel: ConvolutionKernel, x: Tensor, variance: float) -> None:
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            fresh = ConvolutionKernel(kernel.num_outputs, kernel.num_dims).to(x)
        scale = variance**0.5
        for name in ("shared_scale", "private_scale", "shared_lengthscale", "private_lengthscale"):
            raw, default = getattr(kernel, f"raw_{name}"), getattr(fresh, name)
            if raw.requires_grad and torch.allclose(getattr(kernel, name), default):
                raw.zero_()
                if name.endswith("lengthscale"):
                    self.set(kernel, name, typical_lengthscales(x, each=True), LENGTH)
                else:
                    self.set(kernel, name, default * scale, _FIXED)
        if constraint_on(kernel, "raw_shared_scale") is None:
            self.units[kernel.raw_shared_scale] = x.new_tensor(scale)
        if kernel.raw_lag is not None and constraint_on(kernel, "raw_lag") is None:
            self.units[kernel.raw_lag] = _spread(x) / 10

    def _fields(self, kernel: Kernel, x: Tensor, variance: float) -> None:
        """Move a field that is one everywhere, as by default, to a constant that suits the data."""
        coordinates = x[:, : getattr(kernel, "num_dims", None)]

        def error(name: str, field: nn.Module) -> Tensor:
            values = _positive_values(field, x)
            if name == "scale_fn":
                return values.log() - math.log(variance) / 2
            lengths = typical_lengthscales(coordinates, each=values.size(-1) > 1)
            return values.log() - lengths.log() * (2 if name == "covariance_fn" else 1)

        for name in ("lengthscale_fn", "covariance_fn", "scale_fn"):
            field = getattr(kernel, name, None)
            if isinstance(field, nn.Module) and (_positive_values(field, x) - 1).abs().max() < 1e-6:
                _least_squares(field, partial(error, name, field), {})


def _positive_values(field: nn.Module, x: Tensor) -> Tensor:
    values: Tensor = field(x)
    return values.diagonal(dim1=-2, dim2=-1) if values.dim() == 3 else values


def _is_default(raw: Tensor | None) -> bool:
    return raw is not None and raw.requires_grad and not bool(raw.any())


def _amplitude(kernel: nn.Module) -> str | None:
    """The name of a factor in front of the kernel that is still at its default."""
    names = ("outputscale", "variance", "constant")
    return next((name for name in names if _is_default(getattr(kernel, f"raw_{name}", None))), None)


def _can_scale(kernel: Kernel) -> bool:
    return any(map(_amplitude, kernel.modules()))


def _parts(module: nn.Module) -> Iterator[Kernel]:
    for child in module.children():
        yield from [child] if isinstance(child, Kernel) else _parts(child)


def _spread(x: Tensor) -> Tensor:
    """The standard deviation of each column, or one where that is zero."""
    spread = x.std(0, correction=0)
    return spread.where(spread > 0, 1)


def typical_lengthscales(x: Tensor, each: bool) -> Tensor:
    """Length scales at which typical points are a few apart: for each column, or one for all."""
    if each:
        return _spread(x) * x.size(-1) ** 0.5 / 2
    radius = x.std(0, correction=0).norm()
    return radius.where(radius > 0, 1) / 2


def _inputs_of_parts(kernel: Kernel, x: Tensor) -> dict[nn.Module, Tensor]:
    """What each part of the kernel sees of `x`, after any selection of columns and any warping."""
    seen: dict[nn.Module, Tensor] = {}

    def record(part: Kernel, x1: Tensor, *args: Any, **kwargs: Any) -> Any:
        if part not in seen or x1.numel() > seen[part].numel():
            seen[part] = x1.detach().reshape(-1, x1.size(-1))
        return type(part).forward(part, x1, *args, **kwargs)

    # GPyTorch's kernels call `forward` directly, so torch's hooks never fire.
    parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
    try:
        for part in parts:
            vars(part)["forward"] = partial(record, part)
        with torch.no_grad():
            kernel(x, diag=True)  # which also passes through the sums that `matrix` takes apart
            shape = tuple(matrix(kernel, x).shape)
    finally:
        for part in parts:
            del vars(part)["forward"]
    if shape != (len(x), len(x)):
        raise ValueError(
            f"The kernel must give one {len(x)} x {len(x)} matrix for {len(x)} inputs, not shape "
            f"{shape}. Kernels with a batch_shape or several outputs for each input do not fit."
        )
    return seen


def _units_of(values: Callable[[], Tensor], parameters: list[nn.Parameter]) -> dict[Tensor, Tensor]:
    """The step in each parameter that changes `values()` by about one, from random projections."""
    with torch.enable_grad():
        result = values()
    signs = result.new_tensor(np.random.default_rng(0).choice([-1.0, 1.0], (16, *result.shape)))
    gradients = [
        torch.autograd.grad(result, parameters, row, retain_graph=True, materialize_grads=True)
        for row in signs
    ]
    sizes = [
        torch.stack(own).square().mean(0) / len(result) for own in zip(*gradients, strict=True)
    ]
    return {p: size.where(size > 0, 1).rsqrt() for p, size in zip(parameters, sizes, strict=True)}


def _least_squares(
    module: nn.Module, errors: Callable[[], Tensor], units: dict[Tensor, Tensor]
) -> None:
    minimise(lambda: errors().square().mean(), Coordinates(module, units), 1e-12, iterations=100)
