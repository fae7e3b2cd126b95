"""A lock between jobs, which the system frees when its holder dies.

The filelock package would leave a file beside each result, and fail on a file system without locks.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def trying_lock(path: Path) -> Iterator[bool | None]:
    """Whether this job got it; None on a file system that has no locks. It never waits."""
    descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
    is_ours: bool | None = False
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise
            except OSError:
                is_ours = None
            else:  # the last holder may have removed the file since it was opened
                is_ours = os.path.samestat(os.fstat(descriptor), path.stat())
        yield is_ours
    finally:
        if is_ours is not False:
            path.unlink(missing_ok=True)
        os.close(descriptor)
