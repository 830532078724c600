"""The default covariance of a cube."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from gpfda_torch.cube.core.matern import matern
from gpfda_torch.cube.core.terms import InSpace
from gpfda_torch.fields.tabulated import Tabulated
from gpfda_torch.kernels import CPACEKernel, VaryingScaleKernel, WhiteKernel
from gpfda_torch.kernels.mixtures import N_RANGES, scaled, spatial_ranges, temporal_residuals

_UNRESOLVED = 0.35  # the correlation at one step, under which a term is mostly taken for noise


class DatePairs(NamedTuple):
    """What the b_j need of n dates by m dates, and no parameter changes."""

    eigenfunctions: Tensor  # (..., n, K)
    other_eigenfunctions: Tensor  # (..., m, K)
    log_std: Tensor  # (..., n, m): of the product of the two dates' standard deviations
    lag: Tensor  # (..., n, m)


class CubeKernel(Kernel):
    """CPACE plus a space-time residual, both mixtures over the same few spatial ranges:

        k((s, t), (s', t')) = Σ_j a_j(s, s') [Σ_k λ_jk φ_k(t) φ_k(t') + σ_j(t) σ_j(t') r_j(t, t')]

    a_0 is white, the other a_j are anisotropic Matérn 3/2 kernels, and r_j is
    a sum of white, exponential and Gaussian terms. Site columns come first and time last, both
    in typical steps. The bracket is a covariance b_j of time alone, so this kernel is its own
    `Terms`. `forward` calls the public kernels, and `in_space` and `in_time` are their fast twins.

    Args:
        n_site_columns: How many columns describe a site.
        extent: The size of the domain, from which the longest range starts.
        eigenfunctions: The φ_k, each of unit mean square.
        eigenvalues: Their K variances, to start from.
        date_variance: The relative variance of the residual on each date.
        residual_variance: To start from.
    """

    def __init__(
        self,
        n_site_columns: int,
        extent: float,
        eigenfunctions: Tabulated,
        eigenvalues: Sequence[float],
        date_variance: Tabulated,
        residual_variance: float,
    ) -> None:
        super().__init__()
        self.white = WhiteKernel()
        self.ranges = spatial_ranges(n_site_columns, extent)

        shares = torch.full((N_RANGES,), 1 / N_RANGES)
        starts = torch.tensor(eigenvalues)
        self.pace = CPACEKernel(eigenfunctions, [scaled(self.white, v / 50) for v in starts])
        self.cpace = CPACEKernel(eigenfunctions, [scaled(self.ranges, v * shares) for v in starts])

        in_time = temporal_residuals(residual_variance)
        self.residual_in_time = VaryingScaleKernel(in_time, _DateScale(date_variance))

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()  # the ranges are a batch of kernels, but they are summed

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        independent = to_dense(self.pace(x1, x2, diag=diag))
        same_site = to_dense(self.white(x1[..., :-1], x2[..., :-1], diag=diag))
        x1, x2 = x1.unsqueeze(-3), x2.unsqueeze(-3)
        in_space = to_dense(self.ranges(x1[..., :-1], x2[..., :-1], diag=diag))
        in_time = to_dense(self.residual_in_time(x1[..., -1:], x2[..., -1:], diag=diag))
        axis = -2 if diag else -3
        residual = torch.cat([same_site.unsqueeze(axis), in_space], dim=axis) * in_time
        return independent + to_dense(self.cpace(x1, x2, diag=diag)).sum(axis) + residual.sum(axis)

    @property
    def in_space(self) -> InSpace:
        """The a_j, j > 0."""
        roots = self.roots
        return lambda sites1, sites2, dtype: matern(sites1, sites2, roots, dtype)

    def site_variances(self, sites: Tensor) -> None:
        """The a_j are correlations."""

    def in_time(self, times1: Tensor, times2: Tensor | None = None) -> Tensor:
        """The b_j between (n,) and (m,) times: (J, n, m)."""
        return self.between(self.date_pairs(times1, times1 if times2 is None else times2))

    def date_pairs(self, times1: Tensor, times2: Tensor) -> DatePairs:
        """Look up (..., n) and (..., m) times."""
        phi, variance = self.cpace.eigenfunctions, self._date_scale.date_variance
        log_std = (variance(times1).log() + variance(times2).log().mT) / 2
        lag = (times1[..., None] - times2[..., None, :]).abs()
        return DatePairs(phi(times1), phi(times2), log_std, lag)

    def between(self, dates: DatePairs) -> Tensor:
        """`in_time` for dates that were looked up."""
        # Written out, since on so few dates calling the kernels costs far more than their sums.
        # Every raw parameter here is a logarithm.
        terms = cast(Any, self.residual_in_time.base_kernel).kernels
        white, exponential, gaussian = (term.raw_outputscale.view(-1, 1, 1) for term in terms)
        first, second = (
            dates.lag * (-t.base_kernel.raw_lengthscale).exp() for t in list(terms)[1:]
        )
        # Exponentials that underflow are many times slower.
        logs = (
            (exponential - first).clamp(min=-300),
            (gaussian - second.square() / 2).clamp(min=-300),
        )
        residual = logs[0].exp() + logs[1].exp()
        residual = residual + white.exp() * (dates.lag == 0)
        scores = (dates.eigenfunctions * self.eigenvalues[:, None]) @ dates.other_eigenfunctions.mT
        return scores + (self._date_scale.power[..., None] * dates.log_std).exp() * residual

    @torch.no_grad()
    def nugget(self, times: Tensor, score_step: float) -> Tensor:
        """The variance, (T,), of the part that counts as noise: what `signal` leaves out."""
        of_shapes, of_residuals = self._noise_shares(score_step)
        residuals = sum(term.outputscale * share for term, share in of_residuals)
        scale = self._date_scale.date_variance(times)[:, 0] ** self._date_scale.power
        shapes = self.cpace.eigenfunctions(times).square() @ (of_shapes @ self.eigenvalues)
        return shapes + residuals @ scale

    @torch.no_grad()
    def signal(self, score_step: float) -> "CubeKernel":
        """A copy without the terms whose ranges are well under a step, in both space and time.

        No data can tell those from noise, so a fit leaves some of the noise in them. Adjacent sites
        differ by `score_step` in their last column.
        """
        kernel = copy.deepcopy(self)
        of_shapes, of_residuals = kernel._noise_shares(score_step)
        parts = [(term.raw_outputscale, share) for term, share in of_residuals]
        quantities = kernel.named_quantities()
        parts += [(own, of_shapes[0]) for own in quantities["log_white_eigenvalues"]]
        parts += [(own, of_shapes[1:]) for own in quantities["log_eigenvalues"]]
        for log_variance, share in parts:
            log_variance += (1 - share).clamp(min=1e-12).log()
        return kernel

    def _noise_shares(self, score_step: float) -> tuple[Tensor, list[tuple[Any, Tensor]]]:
        """The share at each range, (J,), of the shapes' variance, and of each residual term's."""
        axes = torch.eye(self.roots.size(1), dtype=self.roots.dtype, device=self.roots.device)
        steps = torch.cat([axes[:-1], -axes[:-1]]) + score_step * axes[-1]
        squares = self.in_space(0 * steps[:1], steps, steps.dtype).square().mean((1, 2))
        in_space = (-torch.nn.functional.pad(squares, (1, 0)) / _UNRESOLVED**2).exp()
        terms = list(cast(Any, self.residual_in_time.base_kernel).kernels)
        if len(self._date_scale.date_variance.grid) == 1:  # an image has no time to tell by
            return in_space, [(term, in_space) for term in terms]
        first, second = (1 / term.base_kernel.lengthscale[:, 0, 0] for term in terms[1:])
        in_time = 0 * first, (-2 * first).exp(), (-second.square()).exp()
        shares = (in_space * (-square / _UNRESOLVED**2).exp() for square in in_time)
        return 0 * in_space, list(zip(terms, shares, strict=True))

    @torch.no_grad()
    def on_dates(self, eigenfunctions: Tabulated, date_variance: Tabulated) -> "CubeKernel":
        """A copy for other dates. The variance of any last φ_k they lack joins the residual."""
        kernel, size = copy.deepcopy(self), eigenfunctions.values.size(1)
        for part in (kernel.pace, kernel.cpace):
            part.eigenfunctions, part.score_kernels = eigenfunctions, part.score_kernels[:size]
        kernel._date_scale.date_variance = date_variance
        exponential = cast(Any, kernel.residual_in_time.base_kernel).kernels[1]
        exponential.outputscale = exponential.outputscale + self.eigenvalues[:, size:].sum(1)
        return kernel

    def start_from(self, other: "CubeKernel") -> None:
        """Take the ranges and the residual of a kernel whose φ_k are the first of these."""
        pairs: list[tuple[torch.nn.Module, torch.nn.Module]] = [
            (self.residual_in_time.base_kernel, other.residual_in_time.base_kernel),
            *zip(self.pace.score_kernels, other.pace.score_kernels, strict=False),
            *zip(self.cpace.score_kernels, other.cpace.score_kernels, strict=False),
        ]
        for ours, theirs in pairs:
            ours.load_state_dict(theirs.state_dict())

    def named_quantities(self) -> dict[str, list[Tensor]]:
        """Views of the parameters, by their names in a saved file, where each list is stacked."""
        terms = list(cast(Any, self.residual_in_time.base_kernel).kernels)
        white, ranges = (
            [cast(Tensor, k.raw_outputscale) for k in part.score_kernels]
            for part in (self.pace, self.cpace)
        )
        return {
            "log_lengthscales": list(self.ranges.base_kernel.raw_lengthscale[:, 0]),
            "log_stretches": list(self.ranges.raw_stretch),
            "log_white_eigenvalues": white,
            "log_eigenvalues": ranges,
            "log_residual_variances": [term.raw_outputscale for term in terms],
            "log_timescales": [term.base_kernel.raw_lengthscale[:, 0, 0] for term in terms[1:]],
            "date_powers": list(self._date_scale.power[:, 0]),
        }

    @property
    def eigenvalues(self) -> Tensor:
        """The λ_jk, (J, K)."""
        white, ranges = (
            torch.stack([cast(Tensor, k.raw_outputscale) for k in part.score_kernels], dim=-1)
            for part in (self.pace, self.cpace)
        )
        return torch.vstack([white, ranges]).exp()

    @property
    def metrics(self) -> Tensor:
        """The M_j, (J - 1, d, d): range j sees a step Δ as the distance √(Δ' M_j Δ)."""
        roots = self.roots
        return roots @ roots.mT

    @property
    def roots(self) -> Tensor:
        """The R_j, (J - 1, d, d), with M_j = R_j R_j'."""
        return self.ranges.stretch * (-self.ranges.base_kernel.raw_lengthscale).exp()

    @property
    def _date_scale(self) -> "_DateScale":
        return cast(_DateScale, self.residual_in_time.scale_fn)


class _DateScale(torch.nn.Module):
    """σ_j(t): the variance of date t to a power, which each range learns."""

    def __init__(self, date_variance: Tabulated) -> None:
        super().__init__()
        self.date_variance = date_variance
        self.power = torch.nn.Parameter(torch.full((1 + N_RANGES, 1), 0.5))

    def forward(self, t: Tensor) -> Tensor:
        return self.date_variance(t[..., 0])[..., 0] ** (self.power / 2)
