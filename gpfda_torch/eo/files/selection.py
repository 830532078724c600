"""Which variables of the input `--var` means."""

import warnings
from collections.abc import Collection, Hashable, Sequence

import xarray as xr

from gpfda_torch.eo.files.flags.recognition import is_flag
from gpfda_torch.eo.files.formats.variables import added_to, choose_variable, is_added, measurements

ALL = "all"


def choose_variables(
    dataset: xr.Dataset, names: Sequence[str], others: Collection[str | None]
) -> list[str]:
    """The variables to fill, which share their dimensions. The `others` have another use."""
    if means_all(names, dataset.data_vars):
        return _all_variables(dataset, others)
    chosen = [choose_variable(dataset, name, others) for name in names]
    check_distinct(chosen)
    check_alike(dataset, chosen)
    return chosen or [choose_variable(dataset, None, others)]


def means_all(names: Sequence[str], present: Collection[Hashable]) -> bool:
    """Whether `names` ask for all variables, and none of those `present` has that name."""
    if ALL not in names or ALL in present:
        return False
    if names[1:]:
        raise ValueError("--var all is given with another --var. Give all alone, or the names.")
    return True


def check_distinct(names: Sequence[str]) -> None:
    """Refuse a variable that is named twice, or that another's outputs would replace."""
    for name in names:
        if (base := added_to(name)) in names:
            raise ValueError(
                f"{name} is the name of an output of {base}, so the two cannot be filled together. "
                "Leave it out, or rename it."
            )
        if names.count(name) > 1:
            raise ValueError(f"--var {name} is given twice. Name each variable once.")


def check_alike(dataset: xr.Dataset, names: Sequence[str]) -> None:
    """Refuse variables that are not on the same grid and dates."""
    for name in names[1:]:
        if _dims(dataset[name]) != _dims(dataset[names[0]]):
            raise ValueError(
                f"{name} has the dimensions {dict(dataset[name].sizes)}, but {names[0]} has "
                f"{dict(dataset[names[0]].sizes)}. Fill them one at a time, or give the one "
                "with fewer dimensions to --covariate."
            )


def check_not_filled(covariate: str, names: Sequence[str]) -> None:
    """Refuse a variable as its own covariate, which would show a validation what it hides."""
    if covariate in names:
        raise ValueError(
            f"{covariate} is both filled and a covariate. Give it to only one of --var and "
            "--covariate: variables that are filled together inform one another anyway."
        )


def note_chosen(chosen: Sequence[str], left: Sequence[str]) -> None:
    """Say what `--var all` stands for."""
    if not chosen:
        raise ValueError("--var all finds no variable to fill. Name one with --var.")
    rest = f", and not {', '.join(left)}" if left else ""
    warnings.warn(f"--var all means {', '.join(chosen)}{rest}.", stacklevel=2)


def _all_variables(dataset: xr.Dataset, others: Collection[str | None]) -> list[str]:
    """The largest set of quantities with the same dimensions. Cubes rank above static maps."""
    found = [name for name in measurements(dataset) if not is_added(dataset, name)]
    groups: dict[frozenset[Hashable], list[str]] = {}
    for name in found:
        if name not in others and not is_flag(dataset[name]) and dataset[name].dtype.kind != "b":
            groups.setdefault(_dims(dataset[name]), []).append(name)

    def rank(dims: frozenset[Hashable]) -> tuple[int, int, int]:
        return min(3, len(dims)), len(groups[dims]), len(dims)

    chosen = groups[max(groups, key=rank)] if groups else []
    note_chosen(chosen, [name for name in found if name not in chosen])
    return chosen


def _dims(variable: xr.DataArray) -> frozenset[Hashable]:
    return frozenset(variable.dims)
