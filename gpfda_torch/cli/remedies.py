"""The library's advice, which names Python arguments, in the command's flags."""

import re

_ARGUMENT = re.compile(
    r"(?<![^\s(`])(?P<tick>`?)"
    r"(?P<name>outliers|missing|quality|error|transform|bounds|mask|times|draws)="
    r"""(?P<value>"\w*"|'\w*'|\[[^]]*\]|\([^)]*\)|[-+]?(?:inf|\d+(?:\.\d+)?(?:e[-+]?\d+)?)|None|)"""
    r"(?!\w)(?P=tick)"
)
# Advice in Python that has no flag of the same name.
_PHRASES = {
    "Make those unknown, as with error.where(error >= 0).": (
        "Leave those readings out, as with --keep 'NAME>=0' for --error NAME."
    ),
    "as (data == k).where(data.notnull()) with": "as a variable of 0s and 1s with",
    "covariates=": "--covariate",
    "smooth=True": "--smooth",
    # Where tiles would help, the command has chosen them.
    ", or pass data.chunk() to get them lazily, in tiles": "",
    "already use. Change it with rename.": "already use. Rename it in the input.",
    "Give the array another name, with rename.": "Rename one of them in the input.",
}


def in_flags(message: str) -> str:
    """`message` with each keyword argument that has a flag spelt as that flag.

    >>> in_flags('Pass missing=[-99.9, 0], outliers="trust", bounds=(0, None) or quality=.')
    'Pass --missing -99.9 --missing 0, --outliers trust, --bounds 0 none or --quality.'
    """
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    flag = f"--{match['name']}"
    if match["value"] == "None":
        return f"no {flag}"
    values = re.findall(r"""[^\s,"'()[\]]+""", match["value"].replace("None", "none"))
    if flag == "--missing" and values:
        return " ".join(f"{flag} {value}" for value in values)
    return " ".join([flag, *values])
