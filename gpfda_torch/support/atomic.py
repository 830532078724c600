"""Write a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if nothing is raised."""
    target = path.resolve()
    temporary = target.with_name(f".gpfda-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        # Otherwise the new name could reach the disk before the contents, and a power cut would
        # leave an empty file in place of the old one.
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        # A private file stays private. There may be no old file, or no modes on this disk.
        with suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
