"""Type II prediction as a mixture over the training curves: Konzen, Cheng and Shi (22), (23)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.method import GPModel, Method, Replicates
from gpfda_torch.support.memory import batch_size

_CHUNK_ENTRIES = 2**22  # of the training curves' predictions that are held at once


def mixture_moments(
    model: GPModel, method: Method, groups: Sequence[Replicates], x: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """The mean and variance at `x`, (..., d), of a curve that is equally likely any of `groups`."""
    points, place = x.flatten(end_dim=-2).unique(dim=0, return_inverse=True)
    counts = x.new_tensor([len(data.y) for data in groups])
    step = max(1, batch_size(_CHUNK_ENTRIES, x.device) // sum(len(data.y) for data in groups))
    moments = []
    for part in points.split(step):
        means, variances = zip(*method._predict(model, groups, part, seed), strict=True)
        between, mean = torch.var_mean(torch.cat(means), dim=0, correction=0)
        within = counts @ torch.stack(variances) / counts.sum()
        moments.append(torch.stack([mean, within + between]))
    mean, variance = torch.cat(moments, dim=1)[:, place.view(x.shape[:-1])]
    return mean, variance
