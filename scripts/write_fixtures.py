"""Write the saved models that the tests keep: write_fixtures.py [KIND ...].

With no kinds, it writes those that the current version of the format still lacks. Named kinds are
written again, which is right only while that version is unreleased. The files of older versions
stand for users' files, and are never touched.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from gpfda_torch.storage.migrations import current_version
from tests.storage.cases import CASES, FIXTURES, save


def main(kinds):
    if unknown := [kind for kind in kinds if kind not in CASES]:
        sys.exit(f"There is no kind {unknown[0]!r}. Choose from: {', '.join(CASES)}.")
    folder = FIXTURES / f"v{current_version()}"
    folder.mkdir(parents=True, exist_ok=True)
    for kind in kinds or [kind for kind in CASES if not (folder / f"{kind}.gpfda").exists()]:
        model, path = CASES[kind].fit(), folder / f"{kind}.gpfda"
        np.save(path.with_suffix(".npy"), CASES[kind].ask(model))
        save(model, path)
        print(f"{path.name}: {path.stat().st_size / 1000:.1f} kB")


if __name__ == "__main__":
    main(sys.argv[1:])
