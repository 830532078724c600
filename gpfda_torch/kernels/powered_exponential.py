"""The family from the exponential to the squared exponential covariance."""

from typing import Any

from gpfda_torch.kernels.correlations import checked_gamma, distance_power
from gpfda_torch.kernels.pairwise import Column, Point
from gpfda_torch.kernels.stationary import StationaryKernel


class PoweredExponentialKernel(StationaryKernel):
    r"""The covariance :math:`\exp(-\sum_q (|x_q - x'_q| / \ell_q)^\gamma)`.

    It is a product over the columns of the ``(..., n, d)`` inputs. At :math:`\gamma = 2` it is
    ``RBFKernel`` with length scale :math:`\ell / \sqrt 2`; below 2 its draws have no derivative.

    Args:
        gamma: The exponent :math:`\gamma`, in (0, 2].
        **kwargs: GPyTorch's usual keywords. ``ard_num_dims`` gives each column its own
            ``lengthscale`` :math:`\ell_q`.

    Example:
        >>> import torch
        >>> kernel = PoweredExponentialKernel(gamma=1.0).initialize(lengthscale=2.0)
        >>> kernel(torch.tensor([0.0, 2.0])).to_dense().detach()
        tensor([[1.0000, 0.3679],
                [0.3679, 1.0000]])
    """

    def __init__(self, gamma: float = 2.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.gamma = gamma

    @property
    def gamma(self) -> float:
        """The exponent."""
        return self._gamma

    @gamma.setter
    def gamma(self, value: float) -> None:
        self._gamma = checked_gamma(value)

    def _formula(self, left: Point, right: Point) -> Column:
        powers = [distance_power(step, self.gamma) for step in self._squared_steps(left, right)]
        return (-sum(powers[1:], powers[0])).exp()
