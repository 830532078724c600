"""Removing the steps between blocks.

Adjacent blocks have different neighbours, so they disagree a little where they meet. Each block
therefore also predicts a few *guests*, which are cells just inside the blocks around it. How it
differs there from their owners is spread over its own cells, and both sides give way by half.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.cube.compiled.jit import as_array
from gpfda_torch.cube.compiled.seams import blend
from gpfda_torch.cube.core.indexing import rows_of
from gpfda_torch.cube.core.workers import Map
from gpfda_torch.cube.predict.blocks import GapBlocks
from gpfda_torch.support.neighbours import Indices

_REACH = 0.8  # of a block's root mean square radius: where a lone guest has half of its effect
_BLOCKS_AT_ONCE = 256


def without_seams(
    found: Sequence[tuple[GapBlocks, Tensor]], points: Tensor, each: Map, compiled: bool = False
) -> Iterator[tuple[GapBlocks, Tensor]]:
    """The results at the blocks' own cells, (B, b, R + 2), from those with g guests as well.

    They are R means, the variance and the log roughness. The variance hardly differs between
    blocks, and is left as it is. `found` holds all the blocks of its dates, among the `points`.
    """
    yield from (part for part in found if not part[0].sizes.guests)
    if not (found := [part for part in found if part[0].sizes.guests]):
        return
    for (blocks, results), at_owners in zip(
        found, _at_owners(found, len(points), each), strict=True
    ):
        targets = torch.as_tensor(blocks.targets.astype(np.intp), device=points.device)
        parts = (x.split(_BLOCKS_AT_ONCE) for x in (targets, results, at_owners))
        yield (
            blocks,
            torch.cat(list(each(partial(_compiled if compiled else _blended, points), *parts))),
        )


def _at_owners(found: Sequence[tuple[GapBlocks, Tensor]], n_sites: int, each: Map) -> list[Tensor]:
    """For each part, what the owners predict at its guests, (B, g, R + 2), or zero for padding."""
    n_guests, device = found[0][0].sizes.guests, found[0][1].device

    def cells(blocks: GapBlocks, slots: slice) -> Indices:
        sites = blocks.targets[:, slots]
        return np.where(sites < 0, -1, blocks.date[:, None] * n_sites + sites)

    def owned(blocks: GapBlocks, results: Tensor) -> tuple[Indices, Tensor]:
        own = cells(blocks, slice(-n_guests))
        place = np.searchsorted(asked, own).clip(max=len(asked) - 1)
        block, slot = hits = np.nonzero((asked[place] == own) & (own >= 0))
        return place[hits], results[block, slot]

    guests = np.vstack([cells(blocks, slice(-n_guests, None)) for blocks, _ in found])
    asked, where = np.unique(guests, return_inverse=True)
    table = found[0][1].new_zeros(len(asked), found[0][1].size(2))
    for places, results in each(owned, *zip(*found, strict=True)):
        table[places] = results
    rows = torch.as_tensor(where.reshape(-1, n_guests), device=device)
    return [rows_of(table, own) for own in rows.split([len(results) for _, results in found])]


def _blended(points: Tensor, targets: Tensor, results: Tensor, at_owners: Tensor) -> Tensor:
    n_guests = at_owners.size(1)
    own, at_guests = results[:, :-n_guests], results[:, -n_guests:]
    weights = _weights(rows_of(points, targets.clamp(min=0)), targets >= 0, n_guests).to(own)
    steps = at_guests - at_owners
    roughness = own[..., -1:] - weights @ steps[..., -1:]
    # A cell beside a reading is known too well to move as far as a guest deep in the gap.
    weights *= (own[..., -2, None] / at_guests[:, None, :, -2]).nan_to_num_().clamp_(max=1).sqrt_()
    return torch.cat([own[..., :-2] - weights @ steps[..., :-2], own[..., -2:-1], roughness], dim=2)


def _compiled(*arguments: Tensor) -> Tensor:
    """The twin of `_blended`."""
    results, n_guests = arguments[2], arguments[3].size(1)
    out = torch.zeros_like(results[:, :-n_guests], memory_format=torch.contiguous_format)
    blend(*map(as_array, arguments), _REACH, np.empty(n_guests), out.numpy())
    return out


def _weights(places: Tensor, real: Tensor, n_guests: int) -> Tensor:
    """The share of each guest's disagreement that each of a block's own cells takes, (B, b, g).

    The `places`, (B, b + g, d), are those of the own cells and then the guests, where `real`.
    """
    places, real = (places - places[:, :1]).float(), real.float()
    own, guests = places[:, :-n_guests], places[:, -n_guests:]
    shares = real[:, :-n_guests, None] / real[:, :-n_guests].sum(1)[:, None, None]
    radius = (shares * (own - (shares * own).sum(1, True)).square()).sum((1, 2), True)
    squares = torch.cdist(own, guests).square_().clamp_(min=1e-6)
    weights = (_REACH**2 * radius / squares).square_().mul_(real[:, None, -n_guests:])
    return weights.div_(2 * weights.sum(2, True) + 2)
