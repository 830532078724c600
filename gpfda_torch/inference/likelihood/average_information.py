"""The exact likelihood of one group, with its average information matrix as a cheap Hessian."""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from gpfda_torch.inference.likelihood import dense, strips
from gpfda_torch.inference.likelihood.gaussian import factored_log_density
from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.likelihood.radial import as_radial
from gpfda_torch.inference.optim.coordinates import Coordinates

_STEP = 1e-3  # of the differences: a smaller one is lost in rounding where there is no noise
_MOST_REPLICATES = 16  # more add to the cost of the information, and little to its accuracy


class GroupLikelihood:
    """The log density of `data` at the model's present values. It keeps its last factor."""

    def __init__(self, model: GPModel, data: Replicates) -> None:
        self._model, self._data, kernel, x = model, data, model.covar_module, data.x
        self._layout = dense.layout_for(kernel, data)
        self._factor: Tensor | None = None
        self._panels: Callable[[], Iterable[Tensor]]
        if radial := as_radial(kernel, x):
            steps = [radial.squared_steps(x[rows], x[columns]) for rows, columns in self._layout]
            self._panels = partial(radial.values, steps)
        else:
            self._panels = partial(dense.panels, kernel, x, self._layout)

    def __call__(self) -> Tensor:
        model, data, self._factor = self._model, self._data, None
        covariance = strips.assemble(self._layout, self._panels(), model.noise(data))
        self._factor = torch.linalg.cholesky(covariance.detach())
        return factored_log_density(covariance, self._factor, model.residuals(data), data.size)

    @torch.no_grad()
    def information(self, coordinates: Coordinates) -> Tensor:
        """The average information, (p, p), at the values of the last call, which must still hold.

        With α = K⁻¹ (y - μ), it is the sum over the replicates of
        (∂K α)' K⁻¹ (∂K α) / 2 + ∂μ' K⁻¹ ∂μ. Its expectation is Fisher's information, but it takes
        only products with vectors. The derivatives are differences, so any kernel has them.
        """
        model, data, factor = self._model, self._data, self._factor
        assert factor is not None
        solve = partial(torch.linalg.solve_triangular, factor, upper=False)
        residuals = model.residuals(data)[:_MOST_REPLICATES]
        alpha = torch.linalg.solve_triangular(factor.mT, solve(residuals.mT), upper=True).mT

        def moments(point: Tensor) -> Tensor:
            coordinates.move_to(point)
            product = strips.times(self._layout, self._panels(), alpha) + model.noise(data) * alpha
            return torch.cat([product / (2 * len(alpha)) ** 0.5, model.mean_module(data.x)[None]])

        centre = coordinates.point()
        steps = torch.full_like(centre, _STEP).diag_embed()
        derivatives = (
            torch.stack([moments(at) for at in centre + steps]) - moments(centre)
        ) / _STEP
        white = solve(derivatives.flatten(0, 1).mT).mT.reshape(len(centre), -1)
        return len(data.y) * white @ white.mT
