"""The model behind `fill` as an estimator, to fit once, save and apply later."""

import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpfda_torch.eo.array_model import ArrayModel
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.storage import Saveable


class Filler(ArrayModel, Saveable, BaseEstimator):
    """The model behind `fill`. Fit it once, then fill the same data, or other dates or places.

    It keeps what it learned of the covariance, and none of the data: gaps are always filled from
    the observations in the array that is passed to `fill`.

    Args:
        transform: `"log"` for a positive, skewed variable. With a lower bound of 0 it takes zeros.
        bounds: `(low, high)`, which the values may reach but not pass. Either may be None.
        seed: The same seed gives the same result.
        device: The torch device to compute on.
        progress: Whether to show progress bars. By default, on a terminal or in a notebook.

    Attributes:
        levels_: The labels of each level, such as `[{"depth": "0"}, {"depth": "5"}]`, or `[{}]`.
        units_: The `units` attribute of the fitted data, or None.

    Example:
        >>> import numpy as np
        >>> x = np.linspace(0.0, 1.0, 8)
        >>> ice = xr.DataArray(np.outer(x, x), coords={"y": x, "x": x}, name="ice")
        >>> filler = Filler(bounds=(0, 1)).fit(ice)
        >>> list(filler.fill(ice.where(ice < 0.7)))
        ['ice', 'ice_std', 'ice_filled', 'ice_lower', 'ice_upper']
    """

    _reusable = True

    def fill(self, data: xr.DataArray, mask: Mask = None) -> xr.Dataset:
        """Fill the gaps of `data`. The arguments and the result are as in `gpfda_torch.fill`.

        Raises:
            ValueError: If `data` has other units than the fitted data, another kind of
                coordinates, or a level that was not fitted.
        """
        check_is_fitted(self)
        return super().fill(data, mask)

    def summary(self) -> str:
        """A few lines for each level on what was fitted, and on what is approximate."""
        check_is_fitted(self)
        return super().summary()
