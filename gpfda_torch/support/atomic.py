"""Write a file whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 2**20


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if nothing is raised.

    A lack of room is raised as an `OSError` that names `path`, however the writer reported it.
    """
    target = path.resolve()
    temporary = target.with_name(f".gpfda-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        # Otherwise the new name could reach the disk before the contents, and a power cut would
        # leave an empty file in place of the old one.
        flush(temporary)
        # A private file stays private. There may be no old file, or no modes on this disk.
        with suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except (OSError, RuntimeError) as error:
        if is_lack_of_room(error):
            raise lack_of_room(error, path) from error
        if (cause := _probe(temporary)) is not None:
            raise lack_of_room(cause, path) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until the file is on the disk. A network disk may only now report that it is full."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def is_lack_of_room(error: BaseException) -> bool:
    """Whether `error` is that of a full disk, a quota or a limit on a file's size."""
    return isinstance(error, OSError) and error.errno in _NO_ROOM


def lack_of_room(error: BaseException, path: Path) -> OSError:
    """Such an error about `path`, with its remedy."""
    number = getattr(error, "errno", errno.ENOSPC)
    remedy = "Any older file of that name is intact. Free some space, or write to another disk"
    return OSError(number, f"{os.strerror(number)}. {remedy}", str(path))


def _probe(temporary: Path) -> OSError | None:
    """The error from making the file longer. HDF5 reports a full disk as "HDF error"."""
    try:
        with temporary.open("ab") as file:
            file.write(os.urandom(_PROBE_BYTES))  # zeros would take no room on some disks
            os.fsync(file.fileno())
    except OSError as error:
        return error if is_lack_of_room(error) else None
    return None
