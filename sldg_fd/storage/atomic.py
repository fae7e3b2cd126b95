"""Replace a file so that a crash leaves the old one or the new one."""

from __future__ import annotations

import errno
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import StorageError
from ..support.parallel import on_root, shared_errors
from ..support.types import Comm, PathLike

_LONGEST_NAME = 80  # bytes that leave room for suffixes, the package's and MPI's
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


def short_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:12]


def partial_path(path: PathLike) -> Path:
    """Where ``path`` is written first. The name is fixed, so kills leave no pile of these."""
    target = Path(path).resolve()
    name = target.name
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = short_digest(name)
    return target.with_name(f".{name}.partial")


def check_writable(path: PathLike) -> None:
    try:
        if Path(path).is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a directory")
        with tempfile.TemporaryFile(dir=Path(path).resolve().parent, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        remedy = "Give a file name in a directory that exists and is writable."
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            remedy = "Check the free space and quota; any earlier file there is intact."
        raise type(error)(f"Cannot write {path}: {error.strerror}. {remedy}") from None


def first_bytes(path: PathLike) -> bytes:
    """Enough of a file to tell its kind; nothing if there is no such file."""
    if not Path(path).is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(1024)


def refuse_to_replace(path: PathLike, kind: str) -> StorageError:
    return StorageError(
        f"{path} exists and is not a {kind}, so it was left as it is; use another path, or "
        "delete it first."
    )


def write_text(path: PathLike, text: str) -> None:
    if b"\0" in first_bytes(path):
        raise refuse_to_replace(path, "text file")
    Path(path).write_text(text)


def check_shared(path: Path, comm: Comm) -> None:
    """For a file that the first rank has just made."""
    with shared_errors(comm):
        with suppress(OSError):
            if not path.exists():
                os.listdir(path.parent)  # NFS may remember that there was no such file
        if not path.exists():
            raise OSError("not all ranks see it; use a file system that all nodes share")


def reserve(path: Path, more: int) -> None:
    """Lengthen a file by bytes that are really there, where the file system can promise that."""
    with open(path, "ab") as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), file.tell(), more)
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise


@contextmanager
def writing_together(path: PathLike, comm: Comm) -> Iterator[Path]:
    """Give the partial file's name, and move that over ``path`` if the block succeeds.

    The block must raise on all ranks or on none.
    """
    partial = partial_path(path)

    def move() -> None:
        sync(partial)
        os.replace(partial, Path(path).resolve())
        # The file is whole and in place. Many network file systems cannot sync a directory.
        with suppress(OSError):
            sync(partial.parent)

    try:
        yield partial
        on_root(comm, move)
    except Exception as error:
        on_root(comm, lambda: partial.unlink(missing_ok=True))
        if not isinstance(error, OSError):
            raise
        raise OSError(
            f"Writing {path} failed ({error}); any earlier file there is intact. Check the free "
            "space and quota."
        ) from error


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NOT_OFFERED:
            raise
    finally:
        os.close(descriptor)
