"""Functions known by their values on a grid."""

import torch
from torch import Tensor


class Tabulated(torch.nn.Module):
    """Straight lines between `values`, (G, K), on an increasing `grid`, (G,), and level beyond it.

    >>> line = Tabulated(torch.tensor([0.0, 2.0]), torch.tensor([[1.0], [5.0]]))
    >>> line(torch.tensor([0.5, 9.0]))
    tensor([[2.],
            [5.]])
    """

    grid: Tensor
    values: Tensor

    def __init__(self, grid: Tensor, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("grid", grid)
        self.register_buffer("values", values)

    def forward(self, t: Tensor) -> Tensor:
        """From (...,) to (..., K)."""
        after = torch.searchsorted(self.grid, t.contiguous()).clamp(max=len(self.grid) - 1)
        before = (after - 1).clamp(min=0)
        step = torch.where(after > before, self.grid[after] - self.grid[before], 1)
        share = ((t - self.grid[before]) / step).clamp(0, 1)
        return torch.lerp(self.values[before], self.values[after], share[..., None])
