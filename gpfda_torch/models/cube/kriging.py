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

from gpfda_torch.inference.gaussian import condition, without_padding

_TYPICAL_WEIGHT = 6.0  # the model's own variance counts as much as so many neighbours' errors
_NEAR = 4.0  # typical steps between sites


class Neighbours(NamedTuple):
    """The S sites on which each of B blocks is conditioned, in a window of W dates."""

    values: Tensor  # (B, m): of the first m sites on the block's date, NaN for padding
    curves: Tensor  # (B, S, W), with zeros in the gaps
    history: Tensor  # (B, S, W): the weights that turn a curve into its history


def history_weights(covariance: Tensor, observed: Tensor, dates: Tensor) -> Tensor:
    """Weights, (n, D, W), that predict each of D `dates` from a site's other observed dates.

    `covariance`, (W, W), is that of one site's observations, and `observed` is (n, W).
    """
    both = observed[:, :, None] & observed[:, None, :]
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    cholesky = torch.linalg.cholesky(without_padding(covariance, observed))
    precision = torch.cholesky_inverse(cholesky).mul_(both)
    own = precision.diagonal(dim1=1, dim2=2)[:, dates, None]
    left_out = -precision[:, dates] / own
    weights = torch.where(observed[:, dates, None], left_out, covariance[dates] @ precision)
    return weights.mul_(1 - identity[dates])


def krige(
    among: Sequence[Tensor],
    to_targets: Sequence[Tensor],
    in_time: Tensor,
    noise: Tensor,
    date: Tensor,
    offset_variance: Tensor,
    neighbours: Neighbours,
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and latent variance of b targets, (B, b), and the neighbours' innovations, (B, m).

    Args:
        among: The spatial correlations a_j among the neighbours, each (B, S, S).
        to_targets: The same between neighbours and targets, each (B, S, b).
        in_time: The covariances b_j of the window's dates, (J, W, W).
        noise: The variance of a measurement's error.
        date: Each block's date within the window, (B,).
        offset_variance: The variance of an error in that date's mean, (B,).
        neighbours: Their data.
    """
    values, curves, history = neighbours
    n_same_date, offset = values.size(1), offset_variance[:, None, None]
    on_date = in_time[:, date, date, None, None]
    same_date = slice(n_same_date)
    covariance = _mix(on_date, (a[:, same_date, same_date] for a in among)).add_(offset)
    covariance.diagonal(dim1=1, dim2=2).add_(noise)
    cross = _mix(on_date, (a[:, same_date] for a in to_targets)).add_(offset)
    present = values.isfinite()

    if in_time.size(-1) > 1:
        histories = _mix((history @ b @ history.mT for b in in_time), among)
        squared_weights = history.square().sum(-1)
        histories.diagonal(dim1=1, dim2=2).add_(noise * squared_weights)
        with_date = (history @ in_time[:, date].permute(1, 2, 0)).permute(2, 0, 1)[..., None]
        mixed = _mix(with_date, (a[..., same_date] for a in among))
        top, bottom = torch.cat([histories, mixed], 2), torch.cat([mixed.mT, covariance], 2)
        covariance = torch.cat([top, bottom], 1)
        cross = torch.cat([_mix(with_date, to_targets), cross], 1)
        values = torch.cat([(history * curves).sum(-1), values], 1)
        present = torch.cat([squared_weights > 0, present], 1)

    given = condition(covariance, cross, values, present)
    prior = (on_date.sum(0) + offset)[..., 0]
    return given.mean, (prior - given.explained).clamp(min=0), given.innovations[:, -n_same_date:]


def local_roughness(innovations: Tensor, distances: Tensor) -> Tensor:
    """How much more variable than the model expects the data are around each target, (B, b).

    It is a mean of the neighbours' squared `innovations`, (B, m), weighted by their `distances`
    to the targets, (B, b, m), which are infinite for padding, and shrunk towards one.
    """
    reach = 2 * distances.amin(-1, keepdim=True) + _NEAR
    weights = (1 + (distances / reach).square()).pow(-2).nan_to_num()
    squares = (weights @ innovations.square()[..., None])[..., 0]
    return (squares + _TYPICAL_WEIGHT) / (weights.sum(-1) + _TYPICAL_WEIGHT)


def _mix(in_time: Iterable[Tensor], in_space: Iterable[Tensor]) -> Tensor:
    """Σ_j b_j a_j, without a stack of all the terms."""
    terms = zip(in_time, in_space, strict=True)
    total = torch.mul(*next(terms))
    for b, a in terms:
        total.addcmul_(b, a)
    return total
