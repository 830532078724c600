"""A first look at the values of a level, for what they hold that is not a measured quantity."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gpfda_torch.eo.arrays.codes import find_codes, spell_codes
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.directions import Circle
from gpfda_torch.eo.arrays.kinds import is_class_layer
from gpfda_torch.eo.arrays.layers import check_error
from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.markers import blanked
from gpfda_torch.eo.arrays.transforms import Transform


@dataclass(frozen=True)
class Survey:
    """The checked table of a level or of its sample, with gaps in place of undeclared codes."""

    cube: Cube
    codes: dict[float, int]  # with the count of each
    circle: Circle | None  # if the values are directions, and can be filled as such
    cautions: list[str]

    @classmethod
    def of(
        cls,
        level: Level,
        read: Callable[[Level], Cube],
        transform: Transform,
        trust: bool,
        known: Iterable[float] = (),
    ) -> "Survey":
        """`read` gives the table, and the `known` codes count even where they do not stand out."""
        cube, circle, cautions = read(level), Circle.of(level.data.attrs), []
        classes = is_class_layer(level.data.attrs, cube.values)
        codes = {} if trust or classes else _codes(cube, transform, circle, tuple(known))
        if codes:
            # Read again, since a site that holds only codes is one that is never observed.
            cube = read(level.without(codes))
            cautions.append(
                f"The data{' that were sampled' * level.is_lazy} hold {spell_codes(codes)}, "
                "repeated and far from all other values. Such values are taken as codes for gaps. "
                'Declare them with missing=, or pass outliers="trust" if they are readings.'
            )
        if classes:
            cautions.append(
                "The data are classes, by their flag attributes, but are filled as a quantity: "
                "the fills are not classes, and rounding does not make them so. Fill the share of "
                "each class, as (data == k).where(data.notnull()) with bounds=(0, 1)."
            )
        transform.check(cube.values)
        if "error" in cube.layers:
            check_error(cube.layers["error"], cube.values)
        cautions = [level.about(caution) for caution in cautions]
        return cls(cube, codes, circle if transform.is_identity else None, cautions)

    def warn(self) -> None:
        for caution in self.cautions:
            warnings.warn(caution, stacklevel=5)


def _codes(
    cube: Cube, transform: Transform, circle: Circle | None, known: tuple[float, ...]
) -> dict[float, int]:
    counts = {code: int(np.count_nonzero(cube.values == code)) for code in known}
    values = blanked(cube.values, known)
    found = find_codes(values, (transform.low, transform.high))
    if circle is not None:  # 359 is far from 1 only as a number
        written = circle.written_as(blanked(values, tuple(c for c in found if c < 0 or c > 360)))
        found = {code: count for code, count in found.items() if not written.holds(code)}
    return {code: count for code, count in counts.items() if count} | found
