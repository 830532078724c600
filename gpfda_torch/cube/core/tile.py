"""What the blocks of one region share, in torch and in the compiled kernels."""

from typing import NamedTuple

from torch import Tensor

from gpfda_torch.support.neighbours import Indices

TYPICAL_WEIGHT = 6.0  # pseudo-observations that shrink the local variance factor towards one
NEAR = 4.0  # typical steps between sites, within which readings count fully in that factor


class Tile(NamedTuple):
    """n sites, in a window of W dates of which D are predicted."""

    large: bool  # whether the job is worth float32
    rows: Indices  # (N + 1,): the place of each site among the n, and last that of padding
    predicted: Indices  # (D,), among all the dates
    in_time: Tensor  # (J, W, W)
    signal: Tensor | None  # likewise
    dates: Tensor  # (D,), within the window
    curves: Tensor  # (n, W, R), NaN in the gaps
    excess: Tensor | None  # (n, W)
    # Any weights give a valid predictor with an exact variance, so float32 loses nothing.
    weights: Tensor  # (n, D, W): of the histories
    histories: Tensor  # (n, D, R + 1): their values, and last the variance of their noise
