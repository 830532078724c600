"""A prior for a positive value of which only the order of magnitude is known."""

from gpytorch.priors import LogNormalPrior
from torch import Tensor


def log_normal_prior(mode: Tensor, spread: float) -> LogNormalPrior:
    """The one whose density peaks at `mode`, with the standard deviation `spread` in logarithms."""
    return LogNormalPrior(mode.log() + spread**2, mode.new_tensor(spread), validate_args=False)
