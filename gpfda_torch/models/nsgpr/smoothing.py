"""The Fisher information of the spline coefficients, and penalty weights chosen from it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpfda_torch.inference.likelihood import dense
from gpfda_torch.inference.likelihood.gaussian import whiten
from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.models.nsgpr.splines import Splines

_STEP = 1e-5  # of a central difference in θ, which leaves an error near 1e-10
_LEAST_NOISE = 1e-10  # times the variance, so that those errors are not magnified
_RIDGE = 1e-2  # the precision of a coefficient about which neither data nor penalty say anything
_STRENGTHS = np.geomspace(1e-6, 1e4, 201)
_MOST_CHANGE = 10.0  # in a penalty weight, before the quadratic approximation is renewed
_PLAUSIBLE = 1.0  # a fall in the evidence that says little against a λ


@torch.no_grad()
def information(
    model: GPModel, splines: Splines, pointwise: Kernel, groups: Sequence[Replicates]
) -> Tensor:
    r"""The Fisher information about the coefficients of F functions, in F² products of matrices.

    :math:`\theta_k(x_i)` moves only row and column i of the covariance C. With :math:`G_k` the
    derivative of the kernel in the :math:`\theta_k` of its first argument, each replicate's
    :math:`\mathrm{tr}(C^{-1} \partial C \, C^{-1} \partial C) / 2` for the values at the inputs is

    .. math::
        (G_k C^{-1}) \circ (G_l C^{-1})^\top + C^{-1} \circ (G_k C^{-1} G_l^\top).

    For the noise's log standard deviation, G is the diagonal matrix of the noise variances.
    """
    sizes, count = splines.sizes, splines.in_kernel
    total = groups[0].x.new_zeros(sum(sizes), sum(sizes))
    blocks = [rows.split(sizes, dim=-1) for rows in total.split(sizes)]
    for _, data, present in dense.batches(groups):
        designs = splines.designs(data.x)
        points = torch.cat([data.x, splines.values(designs)[..., :count]], dim=-1)
        covariance = pointwise.forward(points, points)
        noise = model.noise(data).maximum(_LEAST_NOISE * covariance.diagonal(dim1=-2, dim2=-1))
        covariance = covariance + noise.diag_embed()
        root = whiten(covariance, present)(torch.ones_like(data.x[..., 0]).diag_embed())
        precision = root.mT @ root
        steps = _STEP * torch.eye(points.size(-1), dtype=points.dtype, device=points.device)
        derivatives = [
            (pointwise.forward(points + step, points) - pointwise.forward(points - step, points))
            / (2 * _STEP)
            for step in steps[-count:]
        ]
        derivatives += [model.noise_at(data.x).diag_embed()] * (len(sizes) - count)
        white = [derivative @ root.mT for derivative in derivatives]
        solved = [part @ root for part in white]
        for k, design in enumerate(designs):
            for j in range(k + 1):
                values = solved[k] * solved[j].mT + precision * (white[k] @ white[j].mT)
                submatrix = (design.mT @ values @ designs[j]).sum_to_size(sizes[k], sizes[j])
                blocks[k][j].add_(submatrix, alpha=data.y.size(-2))
                blocks[j][k].copy_(blocks[k][j].mT.clone())
    return total


def penalised(information: Tensor, roots: list[Tensor], strengths: Tensor) -> Tensor:
    """The expected Hessian of the negative log likelihood plus the penalties."""
    penalties = [own * (root.mT @ root) for root, own in zip(roots, strengths, strict=True)]
    # The relative part covers the rounding of information that is all but infinite.
    ridge = (_RIDGE + 1e-8 * information.diagonal()).diag()
    return information + torch.block_diag(*penalties) + ridge


def degrees_of_freedom(information: Tensor, splines: Splines) -> Tensor:
    """The effective number of coefficients in each function, (F,)."""
    hessian = penalised(information, splines.roots, splines.strengths)
    influence = torch.linalg.solve(hessian, information).diagonal()
    return torch.stack([own.sum() for own in influence.split(splines.sizes)])


def complexity(information: Tensor, splines: Splines) -> float:
    """What Laplace's marginal likelihood takes off the penalised log likelihood at its maximum."""
    roots, strengths = splines.roots, splines.strengths
    prior = penalised(torch.zeros_like(information), roots, strengths)
    # The ridge gives the level of a function a precision that grows with its number of splines.
    levels = sum(map(math.log, splines.sizes))
    return ((information + prior).logdet() - prior.logdet() + levels).item() / 2


def evidence(
    information: Tensor,
    splines: Splines,
    strengths: Tensor,
    k: int,
    discount: float = 1.0,
    gradient: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Trial values of the k-th λ, and Laplace's log marginal likelihood at each, up to a constant.

    The log likelihood is taken as quadratic, which needs no new factor of C. The other λ are at
    `strengths`, and the gain in fit is divided by `discount`. `gradient` is that of the penalised
    log likelihood, if the coefficients are not at their optimum.
    """
    roots, sizes = splines.roots, splines.sizes
    centred = torch.cat([own - own.mean() for own in splines.coefficients])
    linear = penalised(information, roots, splines.strengths) @ centred + gradient
    own, trials = slice(sum(sizes[:k]), sum(sizes[: k + 1])), linear.new_tensor(_STRENGTHS)
    rows = torch.linalg.inv(penalised(information, roots, strengths))[own]
    # In these coordinates the function's posterior is white, and its penalty diagonal.
    factor = torch.linalg.cholesky(rows[:, own])
    weights, vectors = torch.linalg.eigh((roots[k] @ factor).mT @ (roots[k] @ factor))
    mean = vectors.mT @ torch.linalg.solve(factor, rows @ linear)
    precision = (1 + (trials[:, None] - strengths[k]) * weights).clamp_min(1e-12)
    fit = (mean.square() / precision).sum(-1) / discount
    return trials, (fit - precision.log().sum(-1) + (sizes[k] - 1) * trials.log()) / 2


def updated_strengths(information: Tensor, splines: Splines, discount: float, first: int) -> Tensor:
    """Penalty weights with a higher `evidence`, given optimal coefficients, from the `first` on.

    Each λ in turn is sought over its whole range, since there can be one mode at a constant and
    another at a detailed function.
    """
    strengths = splines.strengths.clone()
    for k, present in enumerate(splines.strengths[first:], first):
        trials, values = evidence(information, splines, strengths, k, discount)
        strengths[k] = trials[values.argmax()].clamp(present / _MOST_CHANGE, present * _MOST_CHANGE)
    return strengths


def least_plausible(information: Tensor, splines: Splines, k: int) -> Tensor:
    """The least k-th λ whose `evidence` is nearly as high as the chosen one's.

    Data that do not prove a change in a function seldom rule one out. Bands at the chosen λ would
    then be those of a constant, and too narrow.
    """
    trials, values = evidence(information, splines, splines.strengths, k)
    chosen = splines.strengths[k]
    is_plausible = values >= values[(trials / chosen).log().abs().argmin()] - _PLAUSIBLE
    return trials.where(is_plausible, chosen).min().minimum(chosen)
