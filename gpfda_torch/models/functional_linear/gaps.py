"""The likelihood and posterior of the integral model, for responses with any gaps.

The mean curve and β are expanded in the leading eigenfunctions of their priors. That leaves a ridge
regression with correlated errors, to which each curve adds the times at which it was seen.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.models.function_on_function.pairs import Pairs
from gpfda_torch.models.functional_linear.model import IntegralModel, between
from gpfda_torch.models.functional_linear.table import principal_contrasts
from gpfda_torch.operators.linalg.chunking import row_slices

_ROUNDING = 1e-12  # of the largest eigenvalue


class Directions(NamedTuple):
    """The linear functions of the mean curve and of β that the expansion keeps."""

    nodes: Tensor  # (G,): times
    level: Tensor  # (G, A)
    in_s: Tensor  # (S, P)
    in_t: Tensor  # (G, Q)
    is_whole: bool

    @classmethod
    @torch.no_grad()
    def of(cls, model: IntegralModel, pairs: Pairs, most_nodes: int, most: int) -> "Directions":
        """Those that keep the largest share of the prior's variance, with P Q at `most`."""
        nodes, integral = pairs.t.unique(), model.integral
        if is_thinned := len(nodes) > most_nodes:
            nodes = nodes[torch.linspace(0, len(nodes) - 1, most_nodes, device=nodes.device).long()]
        covariates = principal_contrasts(integral.weighted(pairs.x))[1]
        across = between(integral.base_kernel, integral.grid)
        (_, level), (a, in_s), (b, in_t) = map(
            _leading,
            (
                between(model.level, nodes),
                covariates @ across @ covariates.mT,
                between(model.slope, nodes),
            ),
        )
        widths = (most // torch.arange(1, min(len(a), most) + 1, device=a.device)).clamp_max(len(b))
        is_whole = len(a) * len(b) <= most
        kept = a.cumsum(0)[: len(widths)] * b.cumsum(0)[widths - 1]
        p = len(a) if is_whole else int(kept.argmax()) + 1
        in_s, in_t = covariates.mT @ in_s[:, :p], in_t[:, : int(widths[p - 1])]
        return cls(nodes, level, in_s, in_t, is_whole and not is_thinned)


class GapPosterior:
    """As `TablePosterior`. The A + P Q coefficients are standard normal a priori."""

    def __init__(self, model: IntegralModel, pairs: Pairs, directions: Directions) -> None:
        self.model, self.nodes, integral = model, directions.nodes, model.integral
        across = between(integral.base_kernel, integral.grid)
        self.in_s = _orthonormal(directions.in_s, across)
        self.in_t = _orthonormal(directions.in_t, between(model.slope, self.nodes))
        self.level = _orthonormal(directions.level, between(model.level, self.nodes))
        sizes = f"{self.in_s.size(1)} × {self.in_t.size(1)}"
        self.accuracy = "exact" if directions.is_whole else f"approximate: β has {sizes} terms"

        scores, shapes = integral.weighted(pairs.x) @ across @ self.in_s, self._shapes(pairs.t)
        totals: list[Tensor] = []
        for rows, columns in _groups(pairs, shapes.size(1)):
            parts = self._sums(pairs, rows, columns, scores[rows], shapes[columns])
            totals = list(map(torch.add, totals, parts)) if totals else parts
        aa, ab, bb, pulls, self.deviance = totals
        gram = torch.cat([torch.cat([aa, ab], 1), torch.cat([ab.mT, bb], 1)])
        self.root = torch.linalg.cholesky(gram + torch.ones_like(pulls).diag())
        self.white = torch.linalg.solve_triangular(self.root, pulls[:, None], upper=False)

    def log_likelihood(self) -> Tensor:
        """The log density of the responses, with α and β integrated out."""
        return (self.white.square().sum() - self.deviance) / 2 - self.root.diagonal().log().sum()

    def condition(self, cross: Tensor, t: Tensor, with_level: bool) -> tuple[Tensor, Tensor]:
        """As `TablePosterior.condition`."""
        (a, p, q), scores = self._sizes, cross @ self.in_s
        level, shapes = self._shapes(t).split([a, q], 1)
        level = with_level * level
        means, fall = self._coefficients
        mean = level @ means[:a] + scores @ means[a:].view(p, q) @ shapes.mT
        mixed = torch.einsum("tpq,tq->pt", (level @ fall[:a, a:]).view(-1, p, q), shapes)
        explained = (level @ fall[:a, :a] * level).sum(1) + 2 * scores @ mixed
        slopes = fall[a:, a:].reshape(p, -1)
        for rows in row_slices(torch.Size((len(scores), q * max(p * q, len(t)))), device=t.device):
            own = scores[rows]
            inner = torch.einsum("mapb,mp->mab", (own @ slopes).view(-1, q, p, q), own)
            explained[rows] += (shapes @ inner * shapes).sum(-1)
        return mean, explained

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return self.level.size(1), self.in_s.size(1), self.in_t.size(1)

    @cached_property
    def _coefficients(self) -> tuple[Tensor, Tensor]:
        """Their posterior mean, and the fall in their covariance."""
        means = torch.linalg.solve_triangular(self.root.mT, self.white, upper=True)[:, 0]
        return means, torch.ones_like(means).diag() - torch.cholesky_inverse(self.root)

    def _shapes(self, t: Tensor) -> Tensor:
        """The A functions of the mean curve and the Q of β, at `t`."""
        level, slope = (between(k, t, self.nodes) for k in (self.model.level, self.model.slope))
        return torch.cat([level @ self.level, slope @ self.in_t], 1)

    def _sums(
        self, pairs: Pairs, rows: Tensor, columns: Tensor, scores: Tensor, shapes: Tensor
    ) -> list[Tensor]:
        """What B groups of R curves, `rows`, add at their m times, `columns`.

        That is three blocks of X'Σ⁻¹X, then X'Σ⁻¹y, and the deviance if X were zero.
        """
        (a, p, q), count = self._sizes, rows.size(1)
        y = pairs.y[rows[:, None], columns[..., None]] - self.model.mean_module.constant
        seen = ~y[..., :1].isnan()
        # A gap is an independent zero of unit variance, which adds nothing.
        errors = self.model.error_covariance(pairs.t[columns]) * (seen & seen.mT)
        root = torch.linalg.cholesky(errors + (~seen[..., 0]).diag_embed())
        both = torch.cat([shapes * seen, y.nan_to_num()], -1)
        level, shapes, y = torch.linalg.solve_triangular(root, both, upper=False).split(
            [a, q, count], -1
        )
        aa = count * level.flatten(0, 1).mT @ level.flatten(0, 1)
        ab = torch.einsum("bp,baq->apq", scores.sum(1), level.mT @ shapes)
        bb = torch.einsum("bij,bkl->ikjl", scores.mT @ scores, shapes.mT @ shapes)
        on_level = torch.einsum("bma,bm->a", level, y.sum(-1))
        on_slope = torch.einsum("brp,brq->pq", scores, y.mT @ shapes)
        spread = 2 * root.diagonal(dim1=1, dim2=2).log().sum()
        deviance = y.square().sum() + count * (spread + seen.sum().item() * math.log(2 * math.pi))
        pulls = torch.cat([on_level, on_slope.flatten()])
        return [aa, ab.flatten(1), bb.reshape(p * q, -1), pulls, deviance]


def _groups(pairs: Pairs, width: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows, (B, R), and their columns, (B, m): whole curves as one, and the others in chunks."""
    gaps = pairs.y.isnan()
    counts, size = (~gaps).sum(1), gaps.size(1)
    if (counts == size).any():
        yield (counts == size).nonzero().mT, torch.arange(size, device=gaps.device)[None]
    if len(others := (counts < size).nonzero()):
        longest = int(counts[others].max())
        shape = torch.Size((len(others), longest * (longest + width)))
        for chunk in row_slices(shape, device=gaps.device):
            rows = others[chunk]
            yield rows, gaps[rows[:, 0]].byte().argsort(dim=1, stable=True)[:, :longest]


def _leading(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues that are more than rounding, largest first, and their vectors over √them."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(covariance))
    kept = values > _ROUNDING * values[0]
    return values[kept], vectors[:, kept] / values[kept].sqrt()


def _orthonormal(directions: Tensor, covariance: Tensor) -> Tensor:
    """Combinations of the columns of `directions` that are independent, with unit variance."""
    gram = directions.mT @ covariance @ directions
    # Rounding errors in `covariance` are magnified by the length of a direction.
    jitter = _ROUNDING / 100 * covariance.trace().detach() * directions.square().sum(0)
    root = torch.linalg.cholesky(gram + jitter.diag())
    return torch.linalg.solve_triangular(root.mT, directions, upper=True, left=False)
