"""The warning that an estimator gives when its fit stops short."""

import warnings

from sklearn.exceptions import ConvergenceWarning


def warn_of(problem: str | None, stacklevel: int = 2) -> None:
    """Warn if there is a `problem`. `stacklevel` counts from the caller."""
    if problem:
        message = f"The fit did not converge: {problem}. Its results may be poor."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
