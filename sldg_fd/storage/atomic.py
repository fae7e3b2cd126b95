"""Replace a file so that a crash leaves the old one or the new one."""

import errno
import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ..errors import StorageError
from ..support.parallel import on_root, shared_errors
from ..support.types import Comm, PathLike
from .locks import trying_lock

_LONGEST_NAME = 80  # bytes that leave room for suffixes, the package's and MPI's
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


def short_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:12]


def beside(path: PathLike, pattern: str) -> Path:
    """A path in the same folder, with this one's name, shortened if need be, in ``pattern``."""
    target = Path(path).resolve()
    is_long = len(os.fsencode(target.name)) > _LONGEST_NAME
    return target.with_name(pattern.format(short_digest(target.name) if is_long else target.name))


def partial_path(path: PathLike) -> Path:
    """Where ``path`` is written first. The name is fixed, so kills leave no pile of these."""
    return beside(path, ".{}.partial")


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
    """On this rank alone."""
    if Path(path).is_char_device() or Path(path).is_fifo():  # such as /dev/stdout
        Path(path).write_text(text)
        return
    check_writable(path)
    if b"\0" in first_bytes(path):
        raise refuse_to_replace(path, "text file")
    with writing_together(path, MPI.COMM_SELF) as partial:
        partial.write_text(text)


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
def scratch_for(path: PathLike, comm: Comm) -> Iterator[Path]:
    """A free name beside ``path``, for a file or folder that is removed when the block ends.

    The block must raise on all ranks or on none.
    """

    def claim() -> Path:
        is_alone = cleanup.enter_context(trying_lock(beside(path, ".{}.writing")))
        own = partial_path(path) if is_alone else beside(path, f".{{}}.{secrets.token_hex(4)}")
        _remove(own)
        cleanup.callback(_remove, own)
        return own

    try:
        with ExitStack() as cleanup:
            yield on_root(comm, claim)
    except OSError as error:
        comm.barrier()  # so that no rank sees the scratch afterwards
        raise OSError(
            f"Writing {path} failed ({error}); any earlier file there is intact. Check the free "
            "space and quota."
        ) from error
    comm.barrier()


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


@contextmanager
def writing_together(path: PathLike, comm: Comm) -> Iterator[Path]:
    """As ``scratch_for``, and move that file over ``path`` if the block succeeds."""
    with scratch_for(path, comm) as partial:
        yield partial
        on_root(comm, lambda: move_into_place({partial: Path(path).resolve()}))


def move_into_place(targets: Mapping[Path, Path]) -> None:
    """None gets its name before all are on the disk."""
    for source in targets:
        sync(source)
    for source, target in targets.items():
        os.replace(source, target)
    for folder in {target.parent for target in targets.values()}:
        with suppress(OSError):  # many network file systems cannot sync a directory
            sync(folder)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NOT_OFFERED:
            raise
    finally:
        os.close(descriptor)
