"""Principal analysis by conditional expectation."""

from typing import Any, Self

import torch
from sklearn.base import BaseEstimator

from .components.attributes import ComponentAttributes
from .components.fitting import fit_components
from .long_form import labelled_curves


class PACE(ComponentAttributes, BaseEstimator):
    """Functional principal components of sparse, irregular curves."""

    def __init__(self, n_components: Any = None) -> None:
        self.n_components = n_components

    def fit(self, curve: Any, t: Any, y: Any) -> Self:
        self.curves_, data = labelled_curves(curve, t, y, torch.device("cpu"))
        fit, sums = fit_components(data, self.n_components)
        scores, _ = fit.scores(sums)
        self._set_components(
            fit.mean(), fit.eigenfunctions(), fit.eigenvalues, scores, fit.noise_variance, y
        )
        return self
