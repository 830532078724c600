"""Prediction of one block of gaps from its neighbours and their histories.

Under a cloud, a neighbour's value says little until one knows what that neighbour usually reads.
Conditioning on all its other dates would be too costly, so they are summed into one number, its
*history*: the best prediction of the date from that site alone. A history is a linear function
of the data, so its covariances are exact, and so is the variance of the resulting predictor.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.cube.core.precision import UNSEEN, require_digits
from gpfda_torch.cube.core.tile import NEAR, TYPICAL_WEIGHT
from gpfda_torch.cube.predict.elimination import eliminate_


class Neighbours(NamedTuple):
    """The S sites on which each of B blocks is conditioned, in a window of W dates.

    The data have R columns, such as draws, which share their gaps and so one factorisation.
    """

    values: Tensor  # (B, m, R): of the first m sites on the block's date, NaN for padding
    histories: Tensor  # (B, S, R)
    weights: Tensor  # (B, S, W): those that turn a curve into its history
    value_noise: Tensor  # the variance of the values' errors, which broadcasts to (B, m)
    history_noise: Tensor  # (B, S): the same of the histories
    # One where a site is itself one of the b targets: (B, S, b), or (B, S - m, b) for the later
    # sites alone if no target is observed.
    is_target: Tensor
    offset_variance: Tensor  # (B,): of an error in the date's mean
    target_variances: Tensor  # the a_j(s, s), j > 0, which broadcast to (J - 1, B, b)


def krige(
    in_space: Tensor, in_time: Tensor, date: Tensor, data: Neighbours, signal: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The targets' means, (B, b, R), and latent variances, (B, b), and the values' innovations.

    The innovations, (B, m), are of the first column. In float32 it raises `LinAlgError` if the
    neighbours are too nearly redundant for that.

    Args:
        in_space: The a_j but the white one, (J - 1, B, S, C), between the neighbours and C sites,
            of which the first S are the neighbours and the last b the targets.
        in_time: The covariances b_j of the window's dates, (J, W, W).
        date: Each block's date within the window, (B,).
        data: What is known of the neighbours.
        signal: The part of `in_time` that is to be predicted, if not all of it.
    """
    values, weights, is_target, offset = (
        data.values,
        data.weights,
        data.is_target,
        data.offset_variance,
    )
    (n_blocks, m, n_columns), n_targets = values.shape, is_target.size(2)
    n_histories = weights.size(1) if in_time.size(-1) > 1 else 0
    first = weights.size(1) - is_target.size(1)  # of the sites that may be targets
    # Rows are the histories and then the values. Columns are the same, the targets and the data.
    widths = [n_histories, m, n_targets, n_columns]
    joint = values.new_empty(n_blocks, n_histories + m, sum(widths))
    upper, lower = (rows.split(widths, dim=2) for rows in joint.split(widths[:2], dim=1))

    on_date = in_time[:, date, date, None]
    of_targets = on_date if signal is None else signal[:, date, date, None]
    prior = of_targets[0] + (of_targets[1:] * data.target_variances).sum(0) + offset[:, None]
    mixed = _mix(on_date[1:, ..., None], in_space[:, :, :m])
    lower[0].zero_()  # below the diagonal
    torch.add(mixed[..., :m], offset[:, None, None], out=lower[1])
    # The white term and the noise join a site only to itself.
    own = torch.where(values[..., 0].isnan(), UNSEEN, on_date[0] + data.value_noise)
    _diagonal(lower[1]).add_(own)
    if signal is not None:
        mixed = _mix(of_targets[1:, ..., None], in_space[:, :, :m, -n_targets:])
    torch.add(mixed[..., -n_targets:], offset[:, None, None], out=lower[2])
    if not first:
        lower[2].addcmul_(is_target[:, :m], of_targets[0, ..., None])
    lower[3].copy_(values.nan_to_num())

    if n_histories:
        own = (weights @ in_time[0]).mul_(weights).sum(-1).add_(data.history_noise)
        products = (weights @ b @ weights.mT for b in in_time[1:])
        upper[0].copy_(_mix(products, in_space[..., :n_histories]))
        _diagonal(upper[0]).add_(own.masked_fill_(own == 0, 1))  # one, if there is no history
        with_date = (in_time[:, date].transpose(0, 1) @ weights.mT).transpose(0, 1)
        mixed = _mix(with_date[1:, ..., None], in_space)
        _diagonal(upper[1].copy_(mixed[..., :m])).add_(with_date[0, :, :m])
        if signal is not None:
            with_date = (signal[:, date].transpose(0, 1) @ weights.mT).transpose(0, 1)
            mixed = _mix(with_date[1:, ..., None], in_space[..., -n_targets:])
        with_targets = upper[2].copy_(mixed[..., -n_targets:])
        with_targets[:, first:].addcmul_(is_target, with_date[0, :, first:, None])
        upper[3].copy_(data.histories)

    variances = _diagonal(joint).clone()
    whitened, pivots = eliminate_(joint)
    require_digits(pivots, variances)
    gains, innovations = whitened.split(widths[2:], dim=2)
    mean, explained = (innovations.mT @ gains).mT, gains.square().sum(1)
    return mean, (prior - explained).clamp(min=0), innovations[:, -m:, 0]


def local_roughness(innovations: Tensor, distances: Tensor) -> Tensor:
    """How much more variable than the model expects the data are around each target, (B, b).

    It is a mean of the neighbours' squared `innovations`, (B, m), weighted by their `distances`
    to the targets, (B, b, m), which are infinite for padding, and shrunk towards one.
    """
    reach = 2 * distances.amin(-1, keepdim=True) + NEAR
    weights = (distances / reach).square_().add_(1).square_().reciprocal_().nan_to_num_()
    squares = (innovations.square()[:, None] @ weights.mT)[:, 0]
    return (squares + TYPICAL_WEIGHT) / (weights.sum(-1) + TYPICAL_WEIGHT)


def _mix(in_time: Iterable[Tensor], in_space: Tensor) -> Tensor:
    """Σ_j b_j a_j, without a stack of all the terms."""
    terms = zip(in_time, in_space, strict=True)
    total = torch.mul(*next(terms))
    for b, a in terms:
        total.addcmul_(b, a)
    return total


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2)
