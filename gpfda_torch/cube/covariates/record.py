"""Fitted `Covariates` as a part of a saved model's record, and back."""

from dataclasses import asdict
from typing import Any, get_args

import numpy as np

from gpfda_torch.cube.covariates.cokriging import Cokriging
from gpfda_torch.cube.covariates.columns import PER_CUBE, PER_MAP
from gpfda_torch.cube.covariates.encoding import Encoding, Kind
from gpfda_torch.cube.covariates.fitted import Covariates
from gpfda_torch.storage.record import Record


def of_covariates(covariates: Covariates) -> dict[str, Any] | None:
    """Plain values, or None if there are no covariates."""
    return (
        asdict(covariates)
        | {
            "encodings": [asdict(encoding) for encoding in covariates.encodings],
            "corrections": [{"cokriging": own and asdict(own)} for own in covariates.corrections],
        }
        if covariates.encodings
        else None
    )


def read_covariates(record: Record, n_dates: int) -> Covariates:
    """The inverse, for a model with so many dates."""
    encodings = tuple(map(_encoding, record.parts("encodings")))
    coordinates = record.value("coordinates", dict)
    cubes, maps = record.value("cubes", tuple), record.value("maps", tuple)
    if unknown := {*coordinates, *cubes, *maps} - {encoding.name for encoding in encodings}:
        raise ValueError(f"the covariate {unknown.pop()!r} lacks its encoding")
    corrections = tuple(
        part.value("cokriging", dict, None)
        and _cokriging(part.part("cokriging"), len(cubes), len(maps))
        for part in record.parts("corrections")
    )
    date_means = record.array("date_means", len(cubes), n_dates) if cubes else None
    return Covariates(encodings, coordinates, cubes, maps, date_means, corrections)


def _encoding(record: Record) -> Encoding:
    if (kind := record.value("kind", str)) not in get_args(Kind):
        raise ValueError(f"{kind!r} is no kind of covariate")
    has_classes = record.value("classes", np.ndarray, None) is not None
    classes = record.array("classes", 2, None) if has_classes else None
    standards = record.value("centre", float), record.value("scale", float)
    return Encoding(record.value("name", str), kind, *standards, classes)


def _cokriging(record: Record, n_cubes: int, n_maps: int) -> Cokriging:
    n_columns, n_modulators = PER_CUBE * n_cubes + PER_MAP * n_maps, 2 + 2 * n_cubes
    return Cokriging(
        record.array("coefficients", n_columns, 1 + n_modulators),
        record.array("limits", n_columns),
        record.array("modulators", 2, n_modulators),
        record.array("gains", n_cubes + n_maps),
        record.value("variance_shares", tuple),
        record.value("gain", float),
    )
