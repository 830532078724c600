"""What the command's user says about the readings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from gpfda_torch.eo.files.flags.conditions import Condition


@dataclass(frozen=True)
class Request:
    """Which readings to leave out, and where their quality and error are."""

    keep: Sequence[Condition] = ()
    quality: str | None = None
    error: str | float | None = None
    codes: Sequence[float] = ()
    words: Sequence[str] = ()  # codes that are text
    saved_codes: Sequence[float] = ()  # those of a saved model, which are unpacked already
    bounds: Sequence[float] = ()  # a value on one is no code
    trust: bool = False  # whether an undeclared code is a reading

    @classmethod
    def parse(
        cls,
        keep: Sequence[str] = (),
        quality: str | None = None,
        error: str | None = None,
        missing: Sequence[str] = (),
    ) -> "Request":
        """The request that the texts of these flags make."""
        level = None if error is None else _as_float(error)
        if level is not None and not 0 <= level < math.inf:
            raise ValueError(f"--error {error} is no standard deviation. Give 0 or more.")
        numbers = {code: _as_float(code) for code in missing}
        return cls(
            [Condition.parse(text) for text in keep],
            quality,
            error if level is None else level,
            [code for code in numbers.values() if code is not None and not math.isnan(code)],
            [word for word, code in numbers.items() if code is None],
        )

    @property
    def flags(self) -> list[str]:
        """The variables, columns or files that are named as flags."""
        return [*(test.name for test in self.keep), *filter(None, [self.quality])]

    @property
    def names(self) -> list[str]:
        """All the variables, columns or files that are named."""
        return [*self.flags, self.error] if isinstance(self.error, str) else self.flags


NOTHING = Request()


def _as_float(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
