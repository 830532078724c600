"""From the fit with a stationary kernel to a covariance and forecast bands that follow the data."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.basis.smoothing import Smooth
from gpfda_torch.inference.likelihood import structured
from gpfda_torch.inference.likelihood.method import GPModel, Method
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.models.gpfr import shrinkage
from gpfda_torch.models.gpfr.alternation import Regression
from gpfda_torch.models.gpfr.covariates import Sample
from gpfda_torch.models.gpfr.forecasts import forecast_errors, inflation
from gpfda_torch.models.gpfr.gls import expected_objective
from gpfda_torch.models.gpfr.profiles import fit_profiles
from gpfda_torch.models.gpfr.shrinkage import FOLDS
from gpfda_torch.models.gpfr.varying import VaryingModel


class Adapted(NamedTuple):
    """The final model and mean, and the factor on the variance of forecasts."""

    model: GPModel
    mean: Smooth
    inflation: float = 1.0


def obstacle(model: GPModel, method: Method, sample: Sample) -> str | None:
    """Why the covariance cannot vary, if it cannot."""
    if (curves := sample.used.any(1).sum()) < FOLDS:
        return f"at least {FOLDS} observed curves, not {curves}"
    if not isinstance(method, Exact):
        return f'inference="exact", not {method!r}'
    if (own := structured.structure(model.covar_module)) is not None:
        return f"a kernel without algebra of its own, unlike {type(own).__name__}"
    return None


def adapt(
    stationary: Adapted,
    regression: Regression,
    sample: Sample,
    weights: Tensor | None,
    *,
    insist: bool,
    seed: int,
) -> Adapted:
    """Fit the profiles, the mean under them, and then the shape of the covariance.

    Each departure is kept only on clear evidence, unless the caller is to `insist`.

    The mean is not weighted by the final covariance. Weights with so many free parameters chase
    their own errors, and make the mean look far more certain than it is. Only its error is taken
    under that covariance, by the sandwich formula.
    """
    layout, method, mean = regression.layout, Exact(), stationary.mean
    model = VaryingModel(copy.deepcopy(stationary.model), torch.cat(layout.inputs)).train()
    columns = regression.columns(mean)
    objective = expected_objective(model, method, layout, columns[:, 0], columns[:, 1:], seed)
    if has_profiles := fit_profiles(model, objective, columns[:, 0], insist):
        mean = regression.fit(model, method, weights, False, seed, False).mean
        columns = regression.columns(mean)

    kernel, used = model.covar_module, columns.new_tensor(sample.used, dtype=torch.bool)
    used = used[observed := used.any(1)]
    numbers = np.random.default_rng(seed).permutation(len(used)) % FOLDS
    fold_of = torch.as_tensor(numbers, device=used.device)
    held = [fold_of == k for k in range(FOLDS)]
    with torch.no_grad():
        shrinkage.set_eigenfunctions(kernel, torch.cat(layout.inputs), len(columns) / len(used))
        projections = shrinkage.project(model, layout, columns, fold_of[used.nonzero()[:, 0]])
        folds = [projections.without(k) for k in range(FOLDS)]
        shares, departures = shrinkage.cross_validate(folds, insist)

        t, x = (columns.new_tensor(part)[observed] for part in (sample.t, sample.x))
        errors = []
        for own, fold, departure in zip(held, folds, departures, strict=True):
            residuals = torch.full_like(t, torch.nan)
            residuals[used] = columns[:, 0] + columns[:, 1:] @ fold.shift
            kernel.departure = departure
            errors.append(forecast_errors(model, t[own], x[own], residuals[own]))

        kernel.departure = projections.departure(shares)
        mean = mean._replace(root=mean.root @ projections.sandwich(kernel.departure))
    if not shares:
        kernel.departure = columns.new_empty(0, 0)
    fitted = Adapted(model, mean) if has_profiles or shares else stationary
    return fitted._replace(inflation=inflation(torch.cat(errors)))
