"""A checkpoint's file, for ensembles and studies alike."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from ..errors import StorageError
from ..support.arguments import is_infinity, non_negative_number
from ..support.parallel import on_root, shared_errors
from ..support.types import Comm, PathLike, Tree
from .atomic import check_writable, partial_path
from .hdf5 import read_tree
from .spread import Spread, write_file


def check_arguments(path: object, seconds: object) -> None:
    if not is_infinity(seconds):
        non_negative_number("checkpoint_seconds", seconds)
    if path is not None and not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"checkpoint must be a file's path, not {type(path).__name__}.")


class Checkpoint:
    """All ranks use it together. While it is entered, other jobs are locked out."""

    def __init__(self, path: PathLike, kind: str, comm: Comm) -> None:
        self.path, self._kind, self._comm = comm.bcast(path), kind, comm
        self._lock_path = partial_path(self.path).with_suffix(".lock")

    def __enter__(self) -> Self:
        with shared_errors(self._comm):
            if self._comm.rank == 0:
                self._take_lock()
        return self

    def _take_lock(self) -> None:
        check_writable(self.path)
        self._lock = os.open(self._lock_path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise StorageError(
                f"Another running job uses the checkpoint {self.path}; give each job its own."
            ) from None
        except OSError:
            pass  # some cluster file systems have no locks

    def __exit__(self, *_: object) -> None:
        if self._comm.rank == 0:
            self._lock_path.unlink(missing_ok=True)
            os.close(self._lock)

    def read(self) -> Tree | None:
        exists = Path(self.path).exists
        return on_root(self._comm, lambda: read_tree(self.path, self._kind) if exists() else None)

    def write(self, tree: Tree, spreads: Mapping[str, Spread]) -> None:
        write_file(self.path, self._kind, tree, spreads, self._comm)
