"""Gaussian process regression."""

from typing import Any, Self

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from gpytorch.utils.transforms import inv_softplus
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from gpfda_torch.inference.likelihood.method import GPModel, Method
from gpfda_torch.kernels import GeneralMaternKernel
from gpfda_torch.models.common.arrays import as_inputs, column_names
from gpfda_torch.models.common.bare_kernel import bare_kernel
from gpfda_torch.models.common.curves import as_curves
from gpfda_torch.models.common.estimator import GPEstimator
from gpfda_torch.models.common.prediction import Prediction
from gpfda_torch.models.common.settings import checked_noise, copied_kernel, device_for
from gpfda_torch.models.common.trends import mean_for


class GPR(GPEstimator):
    r"""Gaussian process regression for one curve or surface, or for R independent replicates:

    .. math::
        y_r(x) = \mu(x) + f_r(x) + \varepsilon, \qquad
        f_r \sim GP(0, k), \quad \varepsilon \sim N(0, \sigma^2).

    The fit maximises the marginal likelihood times any priors. Replicates on the same inputs share
    one factorisation.

    Args:
        kernel: Any GPyTorch kernel, by default a scaled Matérn 5/2 with a length scale for each
            column. It is copied, and works in the units of the data, so wrap it in a
            ``ScaleKernel`` unless its variance is meant to be one. Values that you set are
            starting values, and the others start from the data. ``requires_grad_(False)`` fixes
            a value.
        mean: ``"zero"``; ``"constant"``, the grand mean; ``"linear"``, the least-squares plane; or
            ``"average"``, the mean of the curves at each input, which between inputs is linear on
            one axis and the nearest value on several. These are estimated first. A GPyTorch
            ``Mean`` is copied and fitted with the kernel. Predictions treat any mean as known.
        inference: ``"exact"``, ``SubsetOfData(m)``, ``SubsetOfRegressors(m)``, ``Nystrom(m)``,
            ``Vecchia(m)`` or ``KeOps()``. ``"auto"`` is exact up to 4,000 points in a curve, and
            beyond where a ``CPACEKernel`` or a ``SeparableKernel`` keeps the matrices that small.
            Otherwise it is ``Vecchia(30)``, or ``Nystrom(200)`` above ten columns. An exact
            request that cannot fit raises ``MemoryError`` before it allocates.
        noise_variance: A fixed :math:`\sigma^2`. By default it is learned, down to 1e-10 of the
            variance of the data, which is also what zero stands for. An exact fit raises either
            one if rounding could otherwise fail the factorisation.
        device: Where to compute, by default where ``y`` is. Computation is in float64.
        seed: For restarts, subsets and mini-batches.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    Attributes:
        model_: The fitted ``ExactGP``, in the units of the data. It holds the training data if
            all curves share their inputs and there is no ``y_std``. Calling it uses GPyTorch's own
            solvers, not ``inference``.
        kernel_: The fitted kernel, without any approximation of ``inference``.
        noise_variance_: :math:`\sigma^2`.
        n_features_in_: Q, the number of input columns.
        log_likelihood_: The log marginal likelihood of all observations, without priors, as
            ``inference_`` computes it.
        converged_: Whether the optimiser converged. If not, ``fit`` has warned.
        inference_: The method that was used.
        inference_note_: Whether and how it is approximate, and why ``"auto"`` chose it.

    Example:
        >>> import numpy as np
        >>> x = np.linspace(0, 10, 60)
        >>> y = np.sin(x) + np.random.default_rng(0).normal(scale=0.05, size=60)
        >>> model = GPR().fit(x, y)
        >>> model.predict([1.57, 4.71]).mean.round(1)
        array([ 1., -1.])
        >>> model.inference_
        Exact()
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        mean: str | Mean = "constant",
        inference: str | Method = "auto",
        *,
        noise_variance: float | None = None,
        device: str | torch.device | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        self.kernel = kernel
        self.mean = mean
        self.inference = inference
        self.noise_variance = noise_variance
        self.device = device
        self.seed = seed
        self.progress = progress

    def fit(self, x: Any, y: Any, y_std: Any = None) -> Self:
        """Fit the model.

        Args:
            x: Inputs, ``(n,)`` or ``(n, Q)``. Curves on different inputs take ``(R, n, Q)``, or a
                list with an array for each curve. Dates count as days.
            y: ``(n,)``, ``(R, n)`` or a list like ``x``. NaN means not observed.
            y_std: Known standard errors that broadcast to ``y``. Their squares are added to the
                noise variance, so give ``noise_variance=0`` if they are the only error.
        """
        curves = as_curves(x, y, y_std, device_for(self.device, y))
        columns = curves.groups[0].x.size(-1)
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            model = GPModel(mean_for(self.mean, curves.groups), self._own_kernel(columns)).double()
        if self.noise_variance is not None:
            raw = model.likelihood.raw_noise.requires_grad_(False)
            raw.copy_(inv_softplus(raw.new_tensor(checked_noise(self.noise_variance))))
        self._fit(model, curves, y)
        self.n_features_in_, self._names = columns, column_names(x)
        self.kernel_ = bare_kernel(self.model_, self.inference_)
        self.noise_variance_ = model.likelihood.noise.item()
        return self

    def predict(self, x_new: Any, noisy: bool = False) -> Prediction:
        """Predict each curve at ``x_new``, ``(m,)`` or ``(m, Q)``, in memory linear in m.

        The result is ``(m,)`` or ``(R, m)``, as ``y`` was. Its ``std`` is that of the latent
        function, or with ``noisy`` that of a new measurement, which adds ``noise_variance_``.
        A data frame must have the columns that ``x`` had, in the same order.
        """
        x = self._inputs(x_new)
        return self._predict(self._curves, x, noisy)

    def sample(self, x_new: Any, n_samples: int = 1, noisy: bool = False, seed: int = 0) -> Any:
        """Draw from the posterior at ``x_new``: ``(n_samples, m)`` or ``(n_samples, R, m)``."""
        x = self._inputs(x_new)
        return self._sample(self._curves, x, n_samples, noisy, seed)

    def _inputs(self, x_new: Any) -> Tensor:
        check_is_fitted(self)
        device = self._curves.groups[0].x.device
        return as_inputs("x_new", x_new, self.n_features_in_, device, self._names)

    def _own_kernel(self, columns: int) -> Kernel:
        if self.kernel is None:
            return ScaleKernel(GeneralMaternKernel(nu=2.5, ard_num_dims=columns))
        return copied_kernel(self.kernel)
