"""The fixtures that stand for users' files, as a list of checksums that only ever grows."""

import hashlib

LISTING = "released.sha256"


def checksums(fixtures):
    """Of every fixture in the folder, by its path in there."""
    return {
        file.relative_to(fixtures).as_posix(): hashlib.sha256(file.read_bytes()).hexdigest()
        for file in sorted([*fixtures.glob("v*/*.gpfda"), *fixtures.glob("v*/*.npy")])
    }


def released(fixtures):
    """The same of the released fixtures, as they were then."""
    listing = fixtures / LISTING
    lines = listing.read_text().splitlines() if listing.exists() else []
    return {name: checksum for checksum, name in map(str.split, lines)}


def release(fixtures):
    """List the fixtures that are new. One that was changed keeps its first checksum."""
    listed = checksums(fixtures) | released(fixtures)
    (fixtures / LISTING).write_text("".join(f"{listed[name]}  {name}\n" for name in sorted(listed)))
