"""The Matérn covariance of any smoothness."""

from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from gpfda_torch.kernels.base import positive
from gpfda_torch.kernels.correlations import checked_nu, matern
from gpfda_torch.kernels.pairwise import Column
from gpfda_torch.kernels.stationary import RadialKernel


class GeneralMaternKernel(RadialKernel):
    r"""GPyTorch's ``MaternKernel`` for any smoothness :math:`\nu > 0`, which can be learned.

    .. math::
        k(x, x') = \frac{2^{1 - \nu}}{\Gamma(\nu)} z^\nu K_\nu(z), \qquad
        z = \sqrt{2 \nu \sum_q (x_q - x'_q)^2 / \ell_q^2}.

    Inputs are ``(..., n, d)``. A fixed :math:`\nu` of 0.5, 1.5, ..., 10.5 has a closed form.
    Otherwise the Bessel function :math:`K_\nu` is computed in torch, to 1e-9 in float64.

    Args:
        nu: The smoothness :math:`\nu`, or its starting value.
        learn_nu: Whether to train it. ``nu`` is then a tensor of shape ``batch_shape``.
        nu_prior: A prior on a learned ``nu``.
        nu_constraint: A constraint on a learned ``nu``, by default ``Positive()``.
        **kwargs: GPyTorch's usual keywords. ``ard_num_dims`` gives each column its own
            ``lengthscale`` :math:`\ell_q`.

    Example:
        >>> kernel = GeneralMaternKernel(nu=1.0).initialize(lengthscale=1.0)
        >>> kernel(torch.tensor([0.0, 1.0])).to_dense().detach()
        tensor([[1.0000, 0.4443],
                [0.4443, 1.0000]])
    """

    def __init__(
        self,
        nu: float = 1.5,
        *,
        learn_nu: bool = False,
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.learn_nu = learn_nu
        if learn_nu:
            self.raw_nu = torch.nn.Parameter(torch.zeros(self.batch_shape))
            self.register_constraint("raw_nu", nu_constraint or Positive())
            self._register_prior_on("nu", nu_prior, "nu_prior")
        elif nu_prior is not None or nu_constraint is not None:
            raise ValueError("nu_prior and nu_constraint need learn_nu=True.")
        self.nu = nu

    @property
    def nu(self) -> float | Tensor:
        """The smoothness."""
        return self.raw_nu_constraint.transform(self.raw_nu) if self.learn_nu else self._fixed_nu

    @nu.setter
    def nu(self, value: float | Tensor) -> None:
        if not self.learn_nu:
            self._fixed_nu = checked_nu(float(value))
            return
        raw = self.raw_nu_constraint.inverse_transform(positive("nu", value, like=self.raw_nu))
        if not raw.isfinite().all():
            raise ValueError(f"nu must lie inside {self.raw_nu_constraint}, not at {value}.")
        self.initialize(raw_nu=raw)

    def _features(self, x: Tensor) -> tuple[Tensor, ...]:
        features, nu = super()._features(x), self.nu
        return (*features, nu[..., None, None]) if isinstance(nu, Tensor) else features

    def _correlation(self, squared_distance: Column, num_dims: int, *shared: Column) -> Column:
        return matern(squared_distance, shared[0] if self.learn_nu else self.nu)
