"""Likelihood and prediction with Nyström covariances, alone or between the sites of CPACE."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.design import Design
from gpfda_torch.operators.base.noisy import NoisyLinearOperator
from gpfda_torch.operators.nystrom.joint import join
from gpfda_torch.operators.nystrom.operator import NystromLinearOperator
from gpfda_torch.operators.nystrom.weight_space import WeightSpace


class ScoreCovariance(NamedTuple):
    """A covariance as ``sum_k Z_k A_k Z_k'``, with a Nyström operator for each ``A_k``."""

    design: Design  # Z for the rows.
    covariances: list[NystromLinearOperator]
    column_sites: Tensor  # The column of the A_k that each column takes.


class PointwiseNystromLinearOperator(NystromLinearOperator):
    """What ``NystromKernel`` returns: it keeps its structure when noise is added."""

    def as_scores(self) -> ScoreCovariance:
        """Return the operator as one score, with a site for each row."""
        num_rows, num_columns = self.matrix_shape
        rows, columns = (torch.arange(n, device=self.device) for n in (num_rows, num_columns))
        return ScoreCovariance(
            Design(self.scale.new_ones(num_rows, 1), rows, num_rows), [self], columns
        )

    def as_distinct_scores(self) -> ScoreCovariance:
        """Return a symmetric operator as one score, with a site for each distinct input."""
        scores = self.as_scores()
        if self.labels is None or self.is_diagonal_plus_low_rank:
            return scores
        labels, index = self.labels[0].unique(return_inverse=True)
        rows = torch.empty_like(labels).scatter_(0, index, scores.column_sites)
        design = Design(scores.design.features, index, len(labels))
        return ScoreCovariance(design, [self[..., rows, :][..., :, rows]], index)

    def joined(self, train: LinearOperator, cross: LinearOperator) -> LinearOperator | None:
        return join(train, cross, self, most_dense_rows=0)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self.has_same_inputs:
            return NoisyNystromLinearOperator(self, other)
        return super().__add__(other)


class NoisyNystromLinearOperator(NoisyLinearOperator):
    """A signal with ``as_distinct_scores`` plus noise, solved in weight space.

    A row with infinite noise counts for nothing.
    """

    def factorise(self) -> WeightSpace:
        """Return a new factorisation."""
        design, covariances, _ = self.signal.as_distinct_scores()
        return WeightSpace(design, covariances, 1 / self.noise_variances())

    @cached_property
    def system(self) -> WeightSpace:
        """The factorisation that predictions share."""
        return self.factorise()

    def _exact_solve(self, rhs: Tensor) -> Tensor:
        return self.factorise().solve(rhs)

    def _exact_inv_quad_logdet(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        system = self.factorise()
        return system.inv_quad(rhs), system.logdet() + self.noise.diagonal().log().sum(-1)


def seen_sites(cross: ScoreCovariance, training_sites: Tensor) -> Tensor:
    """Return the training site at each of the new sites of ``cross``, or -1, ``(S,)``.

    The two may number the training sites differently, for instance under a gradient in x.
    """
    corrected = [part for part in cross.covariances if part.labels is not None]
    matches = [part.matching_columns() for part in corrected or cross.covariances[:1]]
    if not all(torch.equal(matches[0], other) for other in matches[1:]):
        raise ValueError(
            'Score kernels with correction="diagonal" disagree on which sites are equal. '
            "Give them the same active_dims."
        )
    # The entry after the last is for -1.
    sites = training_sites.new_full((cross.covariances[0].size(-1) + 1,), -1)
    return sites.scatter_(0, cross.column_sites, training_sites)[matches[0]]
