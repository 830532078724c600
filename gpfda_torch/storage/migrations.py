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

from gpfda_torch.storage.contents import Contents
from gpfda_torch.storage.format_1 import fillers_to_records


def _cpace_without_covariates(contents: Contents) -> None:
    for state in contents.states("CPACE"):
        if "model_" in state:
            state["_effects"] = None


def _to_version_2(contents: Contents) -> None:
    fillers_to_records(contents)
    _cpace_without_covariates(contents)


# The first step takes version 1 to version 2, and so on. A released step never changes.
STEPS: list[Callable[[Contents], None]] = [_to_version_2]


def current_version() -> int:
    """The version of the files that this release writes."""
    return len(STEPS) + 1


def migrate(contents: Contents, version: int) -> None:
    """Change `contents`, which are of `version`, into the current version."""
    for step in STEPS[version - 1 :]:
        step(contents)
