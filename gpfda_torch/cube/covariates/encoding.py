"""A covariate as standardised numbers without gaps."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.baseline.factors import root_mean_square
from gpfda_torch.cube.core.covariate import Covariate
from gpfda_torch.cube.core.tables import as_curves
from gpfda_torch.cube.screen.surroundings import Surroundings
from gpfda_torch.cube.screen.wild import far_from_all

Kind = Literal["map", "series", "cube"]

_MOST_CLASSES = 64
_CLASS_PRIOR = 5.0  # pseudo-readings that shrink a class's mean to that of all
_FARTHEST = 12.0  # standard deviations, beyond which a value is clipped


class Encoded(NamedTuple):
    """Tables of a map, (N, 1), a series, (1, T), or a cube, (N, T)."""

    values: Tensor  # in float32, with the gaps interpolated
    seen: Tensor
    labels: Tensor | None  # of classes: the place of each among the known ones, or -1


@dataclass(frozen=True)
class Encoding:
    """(x - centre) / scale, where the x of a class is the mean anomaly of its readings."""

    name: str
    kind: Kind
    centre: float
    scale: float
    classes: NDArray[np.float64] | None = None  # (2, n): the labels, commonest first, and their x

    @classmethod
    def of(
        cls, covariate: Covariate, surroundings: Surroundings, curves: Tensor
    ) -> "Encoding | None":
        """For a variable whose readings are the `curves`, (N, T). None if it does not vary."""
        table, classes = as_curves(covariate.values, curves.device), None
        n_sites, n_dates = table.shape
        kind: Kind = "cube" if min(n_sites, n_dates) > 1 else "map" if n_sites > 1 else "series"
        if covariate.classes:
            classes = _class_means(
                table, curves - (curves.nanmean() if kind == "series" else curves.nanmean(0))
            )
            table = _as_means(table, classes)[0]
        known = _without_wild(table, surroundings, kind)
        known = known[~known.isnan()]
        if not len(known) or known.min() == known.max():
            return None
        centre = known.mean()
        return cls(
            covariate.name, kind, float(centre), float(root_mean_square(known - centre)), classes
        )

    def read(self, covariate: Covariate, surroundings: Surroundings) -> Encoded:
        """The covariate's values at the sites and dates of `surroundings`."""
        table, labels = as_curves(covariate.values, surroundings.device), None
        n_sites = 1 if self.kind == "series" else len(surroundings.points)
        n_dates = 1 if self.kind == "map" else len(surroundings.times)
        if table.size(0) > n_sites or table.size(1) > n_dates:
            raise ValueError(
                f"The covariate {self.name!r} was a {self.kind} in the fit, but now has further "
                "dimensions. Give it as it was, or fit a new model."
            )
        table = table.expand(n_sites, n_dates)
        if self.classes is not None:
            table, labels = _as_means(table, self.classes)
        table = _without_wild(table, surroundings, self.kind)
        if self.is_out_of_range(covariate):
            table = torch.full_like(table, torch.nan)
        values = ((table - self.centre) / self.scale).clamp_(-_FARTHEST, _FARTHEST).float()
        return Encoded(_interpolated(values, surroundings), ~values.isnan(), labels)

    def new_share(self, covariate: Covariate) -> float:
        """The share of its values that are in unknown classes."""
        if self.classes is None:
            return 0.0
        labels = covariate.values[~np.isnan(covariate.values)]
        return np.count_nonzero(~np.isin(labels, self.classes[0])) / max(labels.size, 1)

    def is_out_of_range(self, covariate: Covariate) -> bool:
        """Whether most values are far from the fitted ones, as they are in other units."""
        if self.classes is not None:
            return False
        values, reach = covariate.values, _FARTHEST * self.scale
        far = (values < self.centre - reach) | (values > self.centre + reach)
        return bool(2 * np.count_nonzero(far) > np.count_nonzero(~np.isnan(values)))


def _without_wild(table: Tensor, surroundings: Surroundings, kind: Kind) -> Tensor:
    if table.isnan().all():
        return table
    if kind != "cube":
        points, times = surroundings.points, surroundings.times
        parts = (points, times[:1]) if kind == "map" else (points[:1], times)
        surroundings = Surroundings(*parts, table.device)
    return table.masked_fill(far_from_all(surroundings, table - table.nanmedian()), torch.nan)


def _class_means(table: Tensor, anomalies: Tensor) -> NDArray[np.float64]:
    known = ~anomalies.isnan() & ~table.isnan()
    labels, which, counts = table.expand_as(anomalies)[known].unique(
        return_inverse=True, return_counts=True
    )
    means = torch.zeros_like(labels).index_add_(0, which, anomalies[known]) / (
        counts + _CLASS_PRIOR
    )
    commonest = counts.argsort(descending=True, stable=True)[:_MOST_CLASSES]
    return torch.stack([labels, means])[:, commonest].cpu().numpy()


def _as_means(table: Tensor, classes: NDArray[np.float64]) -> tuple[Tensor, Tensor]:
    """Each class's x, or NaN for an unknown one, and its place among the `classes`, or -1."""
    labels, means = table.new_tensor(classes)
    if not len(labels):
        return torch.full_like(table, torch.nan), torch.full_like(table, -1, dtype=torch.long)
    ordered, order = labels.sort()
    place = order[torch.bucketize(table.contiguous(), ordered).clamp(max=len(labels) - 1)]
    known = labels[place] == table
    return means[place].where(known, torch.nan), place.where(known, -1)


def _interpolated(values: Tensor, surroundings: Surroundings) -> Tensor:
    """With each gap as the date's mean, plus the site's level, plus the nearby anomalies."""
    seen = ~values.isnan()
    if seen.all():
        return values
    (n_sites, n_dates), trust, known = values.shape, seen.float(), values.nan_to_num()
    counts = trust.sum(0, keepdim=True)
    estimate = known.sum(0, keepdim=True) / counts.clamp(min=1)
    if n_dates > 1:
        near, weight = (surroundings.dates.total(x.T).T for x in (estimate, counts.clamp(max=1)))
        estimate = estimate.where(counts > 0, near / (weight + 0.01))
        estimate = estimate + (trust * (known - estimate)).sum(1, keepdim=True) / (
            trust.sum(1, keepdim=True) + 1
        )
    if n_sites > 1:
        estimate = estimate + surroundings.wide_average(known - estimate, trust)
        near, weight = (surroundings.sites.total(x) for x in (trust * (known - estimate), trust))
        estimate = estimate + near / (weight + 0.01)
    return values.where(seen, estimate)
