"""Prediction of one block of gaps from its neighbours and their histories.

Under a cloud, a neighbour's value says little until one knows what that neighbour usually reads.
Conditioning on all its other dates would be too dear, so they are summed into one number, its
*history*: the best prediction of the date from that site alone. A history is a linear function
of the data, so its covariances are exact, and so is the variance of the resulting predictor.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.inference.gaussian import condition
from gpfda_torch.models.cube.precision import least_share

_TYPICAL_WEIGHT = 6.0  # the model's own variance counts as much as so many neighbours' errors
_NEAR = 4.0  # typical steps between sites


class Neighbours(NamedTuple):
    """The S sites on which each of B blocks is conditioned, in a window of W dates."""

    values: Tensor  # (B, m): of the first m sites on the block's date, NaN for padding
    curves: Tensor  # (B, S, W), with zeros in the gaps
    history: Tensor  # (B, S, W): the weights that turn a curve into its history


def krige(
    in_space: Sequence[Tensor],
    in_time: Tensor,
    noise: Tensor,
    date: Tensor,
    offset_variance: Tensor,
    neighbours: Neighbours,
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and latent variance of b targets, (B, b), and the neighbours' innovations, (B, m).

    In float32 it raises `LinAlgError` if the neighbours are too nearly redundant for that.

    Args:
        in_space: The correlations a_j of the neighbours with themselves and then with the
            targets, each (B, S, S + b).
        in_time: The covariances b_j of the window's dates, (J, W, W).
        noise: The variance of a measurement's error.
        date: Each block's date within the window, (B,).
        offset_variance: The variance of an error in that date's mean, (B,).
        neighbours: Their data.
    """
    values, curves, history = neighbours
    (n_blocks, n_same_date), n_sites = values.shape, history.size(1)
    n_histories = n_sites if in_time.size(-1) > 1 else 0
    size, offset = n_histories + n_same_date, offset_variance[:, None, None]
    same_date, targets = slice(n_same_date), slice(n_sites, None)

    # Rows are the histories and then the values. The columns are the same and then the targets.
    joint = values.new_empty(n_blocks, size, size + in_space[0].size(2) - n_sites)
    upper, lower = joint.split([n_histories, n_same_date], dim=1)
    on_date = in_time[:, date, date, None, None]
    present = values.isfinite().to(values.dtype)
    of_values = _mix(on_date, (a[:, same_date] for a in in_space)).add_(offset)
    of_values *= present[:, :, None]
    torch.mul(of_values[..., same_date], present[:, None], out=lower[..., n_histories:size])
    lower[..., size:] = of_values[..., targets]
    # Padding is independent of everything, with unit variance.
    nugget, values = torch.where(present > 0, noise, 1), values.nan_to_num()

    if n_histories:
        weighted = history.flatten(0, 1) @ in_time
        products = (w.view_as(history) @ history.mT for w in weighted)
        upper[..., :n_sites] = _mix(products, (a[..., :n_sites] for a in in_space))
        with_date = (history @ in_time[:, date].permute(1, 2, 0)).permute(2, 0, 1)[..., None]
        mixed = _mix(with_date.contiguous(), in_space)
        torch.mul(mixed[..., same_date], present[:, None], out=upper[..., n_sites:size])
        upper[..., size:] = mixed[..., targets]
        lower[..., :n_sites] = upper[..., n_sites:size].mT
        squared_weights = history.square().sum(-1)
        nugget = torch.cat(
            [torch.where(squared_weights > 0, noise * squared_weights, 1), nugget], 1
        )
        values = torch.cat([(history * curves).sum(-1), values], 1)

    joint.diagonal(dim1=1, dim2=2).add_(nugget)
    # The covariance is symmetric, and its transpose has LAPACK's layout.
    given = condition(
        joint[..., :size].mT, joint[..., size:], values, None, least_share(joint.dtype)
    )
    prior = (on_date.sum(0) + offset)[..., 0]
    return given.mean, (prior - given.explained).clamp(min=0), given.innovations[:, -n_same_date:]


def local_roughness(innovations: Tensor, distances: Tensor) -> Tensor:
    """How much more variable than the model expects the data are around each target, (B, b).

    It is a mean of the neighbours' squared `innovations`, (B, m), weighted by their `distances`
    to the targets, (B, b, m), which are infinite for padding, and shrunk towards one.
    """
    reach = 2 * distances.amin(-1, keepdim=True) + _NEAR
    weights = (1 + (distances / reach).square()).square_().reciprocal_().nan_to_num_()
    squares = (weights @ innovations.square()[..., None])[..., 0]
    return (squares + _TYPICAL_WEIGHT) / (weights.sum(-1) + _TYPICAL_WEIGHT)


def _mix(in_time: Iterable[Tensor], in_space: Iterable[Tensor]) -> Tensor:
    """Σ_j b_j a_j, without a stack of all the terms."""
    terms = zip(in_time, in_space, strict=True)
    total = torch.mul(*next(terms))
    for b, a in terms:
        total.addcmul_(b, a)
    return total
