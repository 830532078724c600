"""Priors that GPyTorch lacks, and the prior density of a whole model."""

import torch
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Gamma, constraints


class InverseGammaPrior(Prior):
    r""":math:`p(v) = b^a v^{-a - 1} e^{-b / v} / \Gamma(a)`, with `concentration` a and `scale` b.

    >>> prior = InverseGammaPrior(torch.tensor(2.0), torch.tensor(1.0))
    >>> prior.log_prob(torch.tensor(1.0))
    tensor(-1.)
    """

    arg_constraints = {"concentration": constraints.positive, "scale": constraints.positive}  # noqa: RUF012
    support = constraints.positive
    has_rsample = True

    def __init__(self, concentration: Tensor, scale: Tensor) -> None:
        super().__init__(scale.shape, validate_args=False)
        self.register_buffer("concentration", concentration)
        self.register_buffer("scale", scale)

    def log_prob(self, value: Tensor) -> Tensor:
        a, ratio = self.concentration, self.scale / value
        return a * ratio.log() - ratio - value.log() - a.lgamma()

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return 1 / Gamma(self.concentration, self.scale).rsample(sample_shape)


def log_prior(model: Module) -> Tensor:
    """The log density of the model's present values under all its priors, if it has any."""
    terms = [prior.log_prob(value(part)).sum() for _, part, prior, value, _ in model.named_priors()]
    return sum(terms, torch.zeros((), device="cpu"))  # such a scalar adds to any device and dtype


def log_penalties(model: Module) -> Tensor:
    """`log_prior` plus the model's added loss terms: all that a fit adds to the log likelihood."""
    return sum((term.loss().sum() for term in model.added_loss_terms()), log_prior(model))
