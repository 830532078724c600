"""B-splines of any order, on given or even knots."""

from collections import Counter
from collections.abc import Iterable

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.basis.interval import Basis
from gpfda_torch.support.checks import checked_count, checked_interval


class BSplineBasis(Basis):
    """Piecewise polynomials that are non-negative and sum to one.

    Outside the domain each function keeps its value at the nearer end, and its derivatives are
    zero. A periodic basis repeats instead, and is as smooth across the ends as at any knot.

    Args:
        domain: The interval ``(lower, upper)``; one period of a periodic basis.
        size: The number of functions, on even knots. Give this or ``knots``.
        order: The degree plus one: 4 is cubic.
        knots: The interior knots, in order. They give ``len(knots) + order`` functions, or
            ``len(knots) + 1`` periodic ones. Each repeat of a knot removes one continuous
            derivative there, and penalties ignore the jump.
        periodic: Whether the ends join.

    Example:
        >>> import torch
        >>> hats = BSplineBasis((0, 10), size=3, order=2)
        >>> hats(torch.tensor([2.5, 99.0]))
        tensor([[0.5000, 0.5000, 0.0000],
                [0.0000, 0.0000, 1.0000]])
    """

    def __init__(
        self,
        domain: tuple[float, float],
        size: int | None = None,
        *,
        order: int = 4,
        knots: Iterable[float] | None = None,
        periodic: bool = False,
    ) -> None:
        lower, upper = checked_interval(domain)
        self.order = checked_count("order", order)
        without_knots = 1 if periodic else self.order
        if knots is not None and size is None:
            self.knots = _checked_knots(knots, lower, upper, self.order)
        elif knots is None and size is not None:
            size = checked_count(f"size, at order {order},", size, least=without_knots)
            pieces = size - without_knots + 1
            self.knots = tuple(lower + (upper - lower) * i / pieces for i in range(1, pieces))
        else:
            raise ValueError(f"Give either size or knots, not size={size} and knots={knots}.")
        super().__init__((lower, upper), len(self.knots) + without_knots, periodic)

    def __repr__(self) -> str:
        return (
            f"BSplineBasis({self.domain}, size={self.size}, order={self.order}, "
            f"periodic={self.periodic})"
        )

    def _on_unit_interval(self, u: Tensor, derivative: int) -> Tensor:
        order, knots = self.order, u.new_tensor(self._knot_sequence())
        piece = torch.searchsorted(knots[order:-order], u.detach().contiguous(), right=True)
        nearby = piece[..., None] + torch.arange(2 * order, device=u.device)
        window, u = knots[nearby], u[..., None]

        # Cox and de Boor's recursion, on only the functions that are not zero on the piece. The
        # first term is written in u so that order 1, too, propagates NaN and has a gradient.
        values = 0 * u + (derivative < order)
        for degree in range(1, order):
            left, right = window[..., order - degree : order], window[..., order : order + degree]
            share = values / (right - left)
            if degree < order - derivative:
                values = pad((u - left) * share, (1, 0)) + pad((right - u) * share, (0, 1))
            else:
                values = degree * (pad(share, (1, 0)) - pad(share, (0, 1)))
        columns = nearby[..., :order] % self.size
        return u.new_zeros(*piece.shape, self.size).scatter_add(-1, columns, values)

    def _knot_sequence(self) -> list[float]:
        """Return the knots on [0, 1], with the ends and ``order - 1`` more beyond each."""
        lower, upper = self.domain
        inner = [(knot - lower) / (upper - lower) for knot in self.knots]
        if not self.periodic:
            return [0.0] * self.order + inner + [1.0] * self.order
        cycle = [0.0, *inner]
        steps = range(1 - self.order, self.size + self.order)
        return [cycle[i % self.size] + i // self.size for i in steps]

    def _unit_penalty_root(self, derivative: int) -> Tensor:
        if derivative >= self.order:
            raise ValueError(
                f"Splines of order {self.order} have no derivative {derivative} to penalise. "
                "Use a lower derivative or a higher order."
            )
        return super()._unit_penalty_root(derivative)

    def _exact_rule(self) -> tuple[Tensor, Tensor]:
        nodes, weights = map(torch.from_numpy, leggauss(self.order))
        knots = nodes.new_tensor(self._knot_sequence())
        ends = knots[self.order - 1 : len(knots) - self.order + 1, None]
        half = ends.diff(dim=0) / 2
        return (ends[:-1] + half * (nodes + 1)).flatten(), (half * weights).flatten()

    def _coefficients_of_one(self) -> Tensor:
        return torch.ones(self.size)


def _checked_knots(
    knots: Iterable[float], lower: float, upper: float, order: int
) -> tuple[float, ...]:
    values = tuple(map(float, knots))
    for knot, count in Counter(values).items():
        if not lower < knot < upper:
            raise ValueError(f"knots must lie strictly inside {(lower, upper)}, unlike {knot}.")
        if count > order:
            raise ValueError(f"Knot {knot} occurs {count} times, more than the order, {order}.")
    if list(values) != sorted(values):
        raise ValueError(f"knots must be in increasing order, not {values}.")
    return values
