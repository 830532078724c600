"""Bring the contents of an older file up to the current version of the format.

A file of any released version must open, whole, in every later release. So when a stored class
gains, loses or renames an attribute, or the meaning of one changes, append a step such as

    def _add_jitter(contents: Contents) -> None:
        for state in contents.states("GPR"):
            state["jitter"] = 0.0  # what older releases did

That raises the version. Then run scripts/write_fixtures.py, which leaves the older fixtures alone.
docs/contributing.md has the rules.
"""

from collections.abc import Callable
from typing import Any

from gpfda_torch.storage.contents import Contents
from gpfda_torch.storage.format_1 import fillers_to_records

# What each kind gained in version 2, with the values that make it behave as it did before.
# Settings, and the attributes of parts, are always there. Fitted attributes are there after a fit.
_ALWAYS_IN_2: dict[str, dict[str, Any]] = {
    "CPACE": {"nugget": False},
    "FTSM": {"trend": False},
    "FunctionOnFunctionGP": {"kernel": "gaussian", "time_kernel": "gaussian"},
    "GPFR": {"varying": False},
    "GPR": {"noise": "gaussian", "noise_df": None},
    "NSGPR": {"varying_noise": False},
    "PACE": {"grid": None},
    "SPACE": {"nugget": False, "residual": False},
}
_FITTED_IN_2: dict[str, dict[str, Any]] = {
    "CPACE": {"_effects": None, "_remainder": None},
    "FPCR": {"_projection": None},
    "FPLS": {"_projection": None},
    "FTSM": {"_times": None, "_are_curves": False},
    "FunctionOnFunctionGP": {"_band_scales": None, "_y_labels": []},
    "GPFR": {"varying_": False, "forecast_inflation_": 1.0, "_levels": None, "_long_columns": None},
    "PACE": {"_forecaster": None, "_columns": None, "_is_truncated": False},
    "SPACE": {"_remainder": None},
    "STPDE": {"_box": None, "_is_held_out": False, "_t": None, "_labels": None},
}
# What is now computed when it is needed, or not at all.
_LOST_IN_2 = {"FPCR": "covariance_models_", "FPLS": "covariance_models_", "PACE": "_sums"}


def _add(contents: Contents, table: dict[str, dict[str, Any]], if_fitted: bool = False) -> None:
    for kind, added in table.items():
        for state in contents.states(kind):
            if not if_fitted or any(name.endswith("_") for name in state):
                state.update(added | state)  # a user's subclass may have had such a name


def _to_version_2(contents: Contents) -> None:
    fillers_to_records(contents)
    _add(contents, _ALWAYS_IN_2)
    _add(contents, _FITTED_IN_2, if_fitted=True)
    for kind, name in _LOST_IN_2.items():
        for state in contents.states(kind):
            state.pop(name, None)
    contents.retire("CurveSums", "Band")  # the parts of `_sums`


# The first step takes version 1 to version 2, and so on. A released step never changes.
STEPS: list[Callable[[Contents], None]] = [_to_version_2]


def current_version() -> int:
    """The version of the files that this release writes."""
    return len(STEPS) + 1


def migrate(contents: Contents, version: int) -> None:
    """Change `contents`, which are of `version`, into the current version."""
    for step in STEPS[version - 1 :]:
        step(contents)
