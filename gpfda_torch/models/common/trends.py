"""The means that estimators know by name. Each is estimated first, and then treated as known."""

import copy
from collections.abc import Sequence
from functools import cached_property

import torch
from gpytorch.means import ConstantMean, Mean, ZeroMean
from scipy.spatial import KDTree
from torch import Tensor

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.means import TabulatedMean

_NAMES = ("zero", "constant", "linear", "average")


def mean_for(choice: str | Mean, groups: Sequence[Replicates]) -> Mean:
    """The named mean fitted to the data by least squares, or a copy of the user's own."""
    if isinstance(choice, Mean):
        return copy.deepcopy(choice)
    if not isinstance(choice, str) or choice not in _NAMES:
        raise ValueError(f"mean must be one of {_NAMES} or a GPyTorch Mean, not {choice!r}.")
    if choice == "zero":
        return ZeroMean()
    x = torch.cat([data.x for data in groups])
    totals = torch.cat([data.y.sum(0) for data in groups])
    counts = torch.cat([data.y.new_full((data.size,), len(data.y)) for data in groups])
    if choice == "linear":
        return PlaneMean(x, totals / counts, counts)
    if choice == "average":
        return _average(x, totals, counts)
    constant = ConstantMean().to(x).requires_grad_(False)
    constant.constant = totals.sum() / counts.sum()
    return constant


class PlaneMean(Mean):
    """The weighted least-squares plane through `y` at `x`, kept about the centre of the inputs."""

    def __init__(self, x: Tensor, y: Tensor, weights: Tensor) -> None:
        super().__init__()
        weights = weights / weights.sum()
        centre, level = x[0] + weights @ (x - x[0]), weights @ y
        spread = (weights @ (x - centre).square()).sqrt()
        spread = spread.where(spread > 0, 1)
        z = (x - centre) / spread
        # Columns that are constant or collinear share their slope, and give the same plane.
        inverse = torch.linalg.pinv((z.mT * weights) @ z, rtol=1e-12, hermitian=True)
        slope = inverse @ ((z.mT * weights) @ (y - level)) / spread
        self.register_buffer("centre", centre)
        self.level = torch.nn.Parameter(level, requires_grad=False)
        self.slope = torch.nn.Parameter(slope, requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.level + (x - self.centre) @ self.slope


class NearestMean(Mean):
    """The one of `values`, (n,), that belongs to the nearest of `points`, (n, d)."""

    points: Tensor
    spread: Tensor

    def __init__(self, points: Tensor, values: Tensor) -> None:
        super().__init__()
        spread = points.std(0, correction=0)
        self.register_buffer("points", points)
        self.register_buffer("values", values)
        self.register_buffer("spread", spread.where(spread > 0, 1))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree((self.points / self.spread).cpu().numpy())

    def forward(self, x: Tensor) -> Tensor:
        nearest = self._tree.query((x / self.spread).detach().cpu().numpy())[1]
        return self.values[torch.as_tensor(nearest, device=x.device)]


def _average(x: Tensor, totals: Tensor, counts: Tensor) -> Mean:
    points, index = x.unique(dim=0, return_inverse=True)
    totals, counts = (x.new_zeros(len(points)).index_add(0, index, v) for v in (totals, counts))
    if (lone := int((counts == 1).sum())) > len(points) / 2:
        raise ValueError(
            f'mean="average" needs several curves on common inputs, but {lone} of the '
            f'{len(points)} inputs have one observation. Use "constant", "linear" or a BasisMean.'
        )
    if x.size(-1) == 1:
        return TabulatedMean(points[:, 0], totals / counts)
    return NearestMean(points, totals / counts)
