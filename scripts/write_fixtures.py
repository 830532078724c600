"""Write the saved models that the tests keep, in the current version of the format.

With no arguments, it writes those that are missing. A released one stands for users' files, and is
never written again.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from gpfda_torch.storage.migrations import current_version
from tests.storage.cases import CASES, FIXTURES, save
from tests.storage.released import release, released


def main(argv=None, fixtures=FIXTURES):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("kinds", nargs="*", metavar="KIND", help="write these again, if they are unreleased")
    add("--all", action="store_true", help="write every kind again, if none is released")
    add("--release", action="store_true", help="then fix every fixture for good")
    args = parser.parse_args(argv)
    if unknown := [kind for kind in args.kinds if kind not in CASES]:
        sys.exit(f"There is no kind {unknown[0]!r}. Choose from: {', '.join(CASES)}.")

    folder = fixtures / f"v{current_version()}"
    missing = [kind for kind in CASES if not (folder / f"{kind}.gpfda").exists()]
    kinds = list(CASES) if args.all else args.kinds or missing
    if fixed := [kind for kind in kinds if f"{folder.name}/{kind}.gpfda" in released(fixtures)]:
        sys.exit(
            f"{', '.join(fixed)}: released in {folder.name}, so never written again. If what is "
            "stored has changed, add a step to gpfda_torch/storage/migrations.py. If a file is "
            "lost, restore it from git."
        )

    folder.mkdir(parents=True, exist_ok=True)
    for kind in kinds:
        model, path = CASES[kind].fit(), folder / f"{kind}.gpfda"
        answers = CASES[kind].ask(model)
        save(model, path)
        np.save(path.with_suffix(".npy"), answers)
        print(f"{path.name}: {path.stat().st_size / 1000:.1f} kB")
    if args.release:
        release(fixtures)


if __name__ == "__main__":
    main()
