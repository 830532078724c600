"""The Fisher information of the spline coefficients, and penalty weights chosen from it."""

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


@torch.no_grad()
def information(
    model: GPModel, splines: Splines, pointwise: Kernel, groups: Sequence[Replicates]
) -> Tensor:
    r"""The Fisher information about the coefficients, (F P, F P), in F² products of matrices.

    :math:`\theta_k(x_i)` moves only row and column i of the covariance C. With :math:`G_k` the
    derivative of the kernel in the :math:`\theta_k` of its first argument, each replicate's
    :math:`\mathrm{tr}(C^{-1} \partial C \, C^{-1} \partial C) / 2` for the values at the inputs is

    .. math::
        (G_k C^{-1}) \circ (G_l C^{-1})^\top + C^{-1} \circ (G_k C^{-1} G_l^\top).
    """
    coefficients = splines.coefficients
    count, size = coefficients.shape
    total = coefficients.new_zeros(count, size, count, size)
    for _, data, present in dense.batches(groups):
        design = splines.design(data.x)
        points = torch.cat([data.x, design @ coefficients.mT], dim=-1)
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
        white = [derivative @ root.mT for derivative in derivatives]
        solved = [part @ root for part in white]
        for k in range(count):
            for j in range(k + 1):
                values = solved[k] * solved[j].mT + precision * (white[k] @ white[j].mT)
                submatrix = (design.mT @ values @ design).sum_to_size(size, size)
                total[k, :, j] += data.y.size(-2) * submatrix
                total[j, :, k] = total[k, :, j].mT.clone()
    return total.view(count * size, -1)


def penalised(information: Tensor, root: Tensor, strengths: Tensor) -> Tensor:
    """The expected Hessian of the negative log likelihood plus the penalties."""
    hessian = information + torch.kron(strengths.diag(), (root.mT @ root).contiguous())
    # The relative part covers the rounding of information that is all but infinite.
    return hessian + (_RIDGE + 1e-8 * information.diagonal()).diag()


def degrees_of_freedom(information: Tensor, root: Tensor, strengths: Tensor) -> Tensor:
    """The effective number of coefficients in each function, (F,)."""
    influence = torch.linalg.solve(penalised(information, root, strengths), information)
    return influence.diagonal().view(len(strengths), -1).sum(-1)


def updated_strengths(information: Tensor, splines: Splines, discount: float) -> Tensor:
    """Penalty weights with a higher Laplace marginal likelihood, given optimal coefficients.

    The log likelihood is taken as quadratic, which needs no new factor of C. Each λ in turn is
    sought over its whole range, since there can be one mode at a constant and another at a
    detailed function.
    The gain in fit is divided by `discount`.
    """
    root, strengths = splines.root, splines.strengths.clone()
    centred = splines.coefficients - splines.coefficients.mean(-1, keepdim=True)
    linear = penalised(information, root, strengths) @ centred.flatten()
    size, trials = root.size(-1), root.new_tensor(_STRENGTHS)
    for k, present in enumerate(splines.strengths):
        own = slice(k * size, (k + 1) * size)
        rows = torch.linalg.inv(penalised(information, root, strengths))[own]
        # In these coordinates the function's posterior is white, and its penalty diagonal.
        factor = torch.linalg.cholesky(rows[:, own])
        weights, vectors = torch.linalg.eigh((root @ factor).mT @ (root @ factor))
        mean = vectors.mT @ torch.linalg.solve(factor, rows @ linear)
        precision = (1 + (trials[:, None] - present) * weights).clamp_min(1e-12)
        fit = (mean.square() / precision).sum(-1) / discount
        evidence = fit - precision.log().sum(-1) + (size - 1) * trials.log()
        best = trials[evidence.argmax()]
        strengths[k] = best.clamp(present / _MOST_CHANGE, present * _MOST_CHANGE)
    return strengths
