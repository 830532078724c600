"""Blocks of the data for a composite likelihood, which treats them as independent."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.support.neighbours import compact_blocks

# Budgets are numbers of entries in all the covariance matrices together.
_LOCAL_BUDGET = 2**21
_PILOT_BUDGET = 2**18
_PILOT_BLOCK = 64
_LEAST_BLOCK = 32
_SCATTERED = 320


def neighbourhoods(
    groups: Sequence[Replicates], size: int, lengths: Tensor, random: np.random.Generator
) -> list[Replicates]:
    """Disjoint sets of up to `size` points that are close in units of the `lengths`, (d,).

    A random choice is made among them if there are more than the budget allows.
    """
    blocks = [(data, rows) for data in groups for rows in _blocks(data, size, lengths)]
    chosen = (blocks[k] for k in random.permutation(len(blocks)))
    return _within(_LOCAL_BUDGET, (data.take(rows) for data, rows in chosen))


def covering(
    groups: Sequence[Replicates], lengths: Tensor, random: np.random.Generator
) -> list[Replicates]:
    """The largest `neighbourhoods` for which the budget allows all of them, if any do."""
    size = max(_LEAST_BLOCK, _LOCAL_BUDGET // sum(data.size for data in groups))
    return neighbourhoods(groups, size, lengths, random)


def pilot(
    groups: Sequence[Replicates], lengths: Tensor, random: np.random.Generator
) -> list[Replicates]:
    """All the data if they are few, and otherwise a sample that shows long and short ranges."""

    def parts() -> Iterator[Replicates]:
        for data in (groups[k] for k in random.permutation(len(groups))):
            if data.size**2 <= _PILOT_BUDGET:
                yield data
                continue
            order = torch.as_tensor(random.permutation(data.size), device=data.x.device)
            yield data.take(order[:_SCATTERED])
            yield from neighbourhoods(
                [data.take(order[_SCATTERED:])], _PILOT_BLOCK, lengths, random
            )

    return _within(_PILOT_BUDGET, parts())


def _blocks(data: Replicates, size: int, lengths: Tensor) -> list[Tensor]:
    blocks = compact_blocks(((data.x - data.x[0]) / lengths).cpu().numpy(), size)
    return [torch.as_tensor(rows[rows >= 0], device=data.x.device) for rows in blocks]


def _within(budget: int, parts: Iterator[Replicates]) -> list[Replicates]:
    taken = []
    for part in parts:
        taken.append(part)
        budget -= part.size**2
        if budget <= 0:
            break
    return taken
