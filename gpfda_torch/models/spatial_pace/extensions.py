"""The settings that add to the plain model where the data call for it."""

from typing import Any

from gpfda_torch.support.checks import checked_flag

FIRST_NUGGET_RATIO = 0.2


def checked_switch(name: str, value: Any) -> bool | None:
    """True, False, or None for "auto"."""
    if not isinstance(value, str):
        return checked_flag(name, value)
    if value != "auto":
        raise ValueError(f'{name} must be "auto", True or False, not {value!r}.')
    return None
