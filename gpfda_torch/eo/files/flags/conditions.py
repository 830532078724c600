"""The tests of a flag that `--keep` takes: a comparison, a set or a bit field."""

import operator
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SYNONYMS = {"=": "==", "in": "==", "not in": "!="}
_CONDITION = re.compile(
    r"(?P<name>[^<>=!&]+?)\s*"
    r"(?:\[\s*(?:bits?\s*)?(?P<first>\d+)\s*(?:-\s*(?P<last>\d+)\s*)?\]|&\s*(?P<mask>\w+))?"
    r"\s*(?P<sign>[<>=!]=|[<>=]|(?<=\s)(?:not )?in\b(?!.*[<>=]))"
    r"\s*[({\[]?(?P<values>[^<>=!&|]*?)[)}\]]?"
)
_FORMS = (
    "Write a comparison ('quality_level>=4'), a set ('SCL=4,5,6' or 'SCL!=3,8,9') or a bit test "
    "('QC[0-1]=0' or 'QA&0b11000=0'), in quotes. Repeat --keep for each test."
)


@dataclass(frozen=True)
class Condition:
    """A test of the flag `name`.

    >>> Condition.parse("QC[2-3]<=1").passes(xr.Variable("x", [3, 7, 8, 16])).values
    array([ True,  True, False,  True])
    """

    text: str
    name: str
    sign: str
    values: tuple[str, ...]
    bits: int | None = None  # a mask of those that are tested
    shift: int = 0  # the lowest bit of a field

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """The condition that `text` spells."""
        match = _CONDITION.fullmatch(text.strip())
        if match is None or re.search(r"\[[\d\s,:-]*\]$", match["name"]):
            raise ValueError(f"--keep {text!r} is not a test of a flag. {_FORMS}")
        sign = _SYNONYMS.get(match["sign"], match["sign"])
        values = tuple(value.strip().strip("'\"") for value in match["values"].split(","))
        bits, shift = None, 0
        if match["first"]:
            shift, last = sorted(
                min(int(match[k] or match["first"]), 64) for k in ("first", "last")
            )
            bits = 2 ** (last + 1) - 2**shift
        elif match["mask"]:
            bits = int(mask) if isinstance(mask := _number(match["mask"]), int) else 0
        numeric = all(_number(value) is not None for value in values)
        if bits == 0 or (sign in _ORDERS and len(values) > 1):
            raise ValueError(f"--keep {text!r} is not a test of a flag. {_FORMS}")
        if (bits or sign in _ORDERS) and not numeric:
            raise ValueError(f"--keep {text!r} must compare with a number. {_FORMS}")
        for number in map(_number, values):
            possible = not bits or (isinstance(number, int) and not (number << shift) & ~bits)
            if bits and sign not in _ORDERS and not possible:
                raise ValueError(
                    f"--keep {text!r} names {number}, which those bits never equal. Give "
                    f"a value that they can hold, such as 0 or {bits >> shift}."
                )
        return cls(text, match["name"], sign, values, bits, shift)

    def passes(self, flags: xr.Variable) -> xr.Variable:
        """Where `flags` pass. One that is unknown fails every bit test and every `<` or `>`.

        It is unknown if it is NaN, or the `_FillValue`.
        """
        if flags.dtype.kind in "OU":
            return self._text_passes(flags)
        known = flags.notnull()
        if (marker := flags.attrs.get("_FillValue")) is not None:
            known = known & (flags != marker)
        tested = self._field(flags) if self.bits else flags
        numbers = [self._meaning(value, flags) for value in self.values if value]
        if self.sign in _ORDERS:
            return known & _ORDERS[self.sign](tested, numbers[0])
        among = ~known if "" in self.values else xr.zeros_like(known)
        for number in numbers:
            among = among | (tested == number)
        passing = among if self.sign == "==" else ~among
        return known & passing if self.bits else passing

    def _text_passes(self, flags: xr.Variable) -> xr.Variable:
        if self.bits or self.sign in _ORDERS:
            example = next(str(flag) for flag in flags.values.flat if flag and not _number(flag))
            raise ValueError(
                f"--keep {self.text!r} needs numbers, but {self.name} holds text such as "
                f"{example!r}. List the flags to keep, as in --keep '{self.name}=A,B'."
            )
        return flags.copy(data=np.isin(flags.values, self.values, invert=self.sign == "!="))

    def _field(self, flags: xr.Variable) -> xr.Variable:
        """The tested bits, as a number."""
        assert self.bits is not None
        if flags.dtype.kind == "f":
            flags = flags.fillna(0)
            if (flags % 1 != 0).any():
                raise ValueError(
                    f"--keep {self.text!r} tests bits, but {self.name} holds fractions. "
                    f"Compare it instead, as in --keep '{self.name}<0.5'."
                )
            flags = flags.astype(np.int64)
        if self.bits.bit_length() > (width := 8 * flags.dtype.itemsize):
            raise ValueError(
                f"--keep {self.text!r} tests bits that {self.name} does not have. "
                f"Count them from 0, the least significant, to {width - 1}."
            )
        return (flags.astype(np.uint64) & np.uint64(self.bits)) >> np.uint64(self.shift)

    def _meaning(self, value: str, flags: xr.Variable) -> float:
        """A number, or the one that CF's `flag_meanings` give this word."""
        if (number := _number(value)) is not None:
            return number
        words = str(flags.attrs.get("flag_meanings", "")).split()
        classes = np.ravel(flags.attrs.get("flag_values", []))
        if value in words and len(words) == len(classes) and "flag_masks" not in flags.attrs:
            return float(classes[words.index(value)])
        raise ValueError(
            f"--keep {self.text!r} names {value!r}, but {self.name} holds numbers. {_FORMS}"
        )


def _number(text: str) -> int | float | None:
    """The number in decimal, or in binary or hexadecimal after 0b or 0x."""
    with suppress(ValueError):
        return int(text, 0 if text.lower().startswith(("0b", "0x")) else 10)
    with suppress(ValueError):
        return float(text) if np.isfinite(float(text)) else None
    return None
