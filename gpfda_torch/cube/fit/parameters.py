"""The default kernel and the noise as one vector of parameters, with their derivatives."""

import math

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpfda_torch.cube.core.kernel import CubeKernel, DatePairs
from gpfda_torch.kernels.anisotropic import log_stretch


class Parameters:
    """In the order of `patch_scores`, and all but the powers on a log scale.

    A range has its length and the entries of its stretch. A b_j has its K eigenvalues, the white,
    exponential and smooth variances, the last two's timescales, and the power of a date's variance.
    """

    def __init__(self, kernel: CubeKernel, likelihood: GaussianLikelihood) -> None:
        self._kernel, self._likelihood = kernel, likelihood
        self._own = {
            name: [x.detach() for x in xs] for name, xs in kernel.named_quantities().items()
        }
        (self._n_ranges, self._d, _), self._n_terms = kernel.roots.shape, len(kernel.eigenvalues)
        self.n_spatial = self._n_ranges * self._d * (self._d + 1) // 2
        self.moved = self._likelihood.noise.new_zeros(
            self.n_spatial + self._n_terms * (kernel.eigenvalues.size(1) + 6) + 1
        )

    def by_kind(
        self, length: float, stretch: float, timescale: float, power: float, other: float
    ) -> Tensor:
        """A vector with one value for each kind of parameter."""
        vector = torch.full_like(self.moved, other)
        in_space, in_time = self._split(vector)
        in_space[:, 0], in_space[:, 1:], in_time[:, -1] = length, stretch, power
        in_time[:, -3:-1] = timescale
        return vector

    @property
    def stretches(self) -> Tensor:
        """A vector with the entries of the stretches, and zeros elsewhere."""
        vector = torch.zeros_like(self.moved)
        self._split(vector)[0][:, 1:] = self._kernel.ranges.raw_stretch
        return vector

    def move(self, step: Tensor) -> None:
        """Add a `step` to the parameters, and to how far they have `moved`."""
        (in_space, in_time), own = self._split(step), self._own
        shapes, residuals, timescales, powers = in_time.split([in_time.size(1) - 6, 3, 2, 1], dim=1)
        steps = {
            "log_lengthscales": in_space[:, 0],
            "log_stretches": in_space[:, 1:],
            "log_white_eigenvalues": shapes[0],
            "log_eigenvalues": shapes[1:].T,
            "log_residual_variances": residuals.T,
            "log_timescales": timescales.T,
            "date_powers": powers[:, 0],
        }
        for name, rows in steps.items():
            for view, row in zip(own[name], rows, strict=True):
                view += row
        self._likelihood.raw_noise.detach().add_(step[-1])
        self.moved += step

    def places(self, sites: Tensor) -> Tensor:
        """From patches of sites, (G, P, S, d), to the `places` of `patch_scores`."""
        return (sites - sites[..., :1, :])[:, :, None] @ (math.sqrt(3) * self._kernel.roots)

    def in_time(self, dates: DatePairs) -> tuple[Tensor, Tensor]:
        """The b_j on G sets of dates, (G, J, W, W), and their derivatives, (G, J, W, W, Q)."""
        variances, timescales = (
            torch.stack(self._own[name]).exp()[..., None, None]
            for name in ("log_residual_variances", "log_timescales")
        )
        lag, log_std = dates.lag[:, None], dates.log_std[:, None]
        scale = (torch.stack(self._own["date_powers"])[:, None, None] * log_std).exp()
        first, second = lag / timescales[0], (lag / timescales[1]).square()
        # Far below these, float32 would meet slow denormals.
        shapes = lag == 0, (-first.clamp(max=30)).exp(), (second.clamp(max=60) / -2).exp()
        parts = [
            scale * variance * shape for variance, shape in zip(variances, shapes, strict=True)
        ]
        residual = parts[0] + parts[1] + parts[2]
        parts += [parts[1] * first, parts[2] * second, residual * log_std]
        phi = dates.eigenfunctions[:, None]
        scores = phi[..., None, :] * phi[..., None, :, :] * self._kernel.eigenvalues[:, None, None]
        return scores.sum(-1) + residual, torch.cat([scores, torch.stack(parts, -1)], dim=-1)

    def jacobian(self) -> Tensor:
        """Of the parameters of `patch_scores`, in rows, with respect to these."""
        raw, d, roots = self._kernel.ranges.raw_stretch, self._d, self._kernel.roots[:, None]
        # The derivative of exp(A) along B is the corner of the exponential of [[A, B], [0, A]].
        directions = log_stretch(torch.eye(raw.size(1), dtype=raw.dtype, device=raw.device), d)
        both = raw.new_zeros(*raw.shape, 2 * d, 2 * d)
        both[..., :d, :d] = both[..., d:, d:] = log_stretch(raw, d)[:, None]
        both[..., :d, d:] = directions
        inverse_lengths = (-self._kernel.ranges.base_kernel.raw_lengthscale[:, None]).exp()
        changes = torch.cat([-roots, both.matrix_exp()[..., :d, d:] * inverse_lengths], dim=1)
        relative = torch.linalg.solve_ex(roots, changes)[0]
        a, b = torch.triu_indices(d, d, device=raw.device)
        in_space = (relative + relative.mT)[..., a, b] * (1 + (a != b))
        rest = torch.ones_like(self.moved[self.n_spatial :])
        rest[-1:] = self._likelihood.raw_noise.exp()
        return torch.block_diag(*in_space.mT, rest.diag())

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        in_space, in_time = vector[: self.n_spatial], vector[self.n_spatial : -1]
        return in_space.view(self._n_ranges, -1), in_time.view(self._n_terms, -1)
