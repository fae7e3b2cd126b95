"""A checkpoint's file, for ensembles and studies alike."""

import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import StorageError
from ..support.arguments import interval
from ..support.parallel import on_root, shared_errors
from ..support.types import Comm, PathLike, Tree
from .atomic import beside, check_writable, writing_together
from .hdf5 import read_tree
from .locks import trying_lock
from .spread import Spread, write_file


def check_arguments(path: object, seconds: object) -> None:
    interval("checkpoint_seconds", seconds)
    if path is not None and not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"checkpoint must be a file's path, not {type(path).__name__}.")


class Checkpoint:
    """All ranks use it together. While it is entered, other jobs are locked out.

    A run to another end time never destroys one: that stays beside it, as NAME.N-steps.
    """

    def __init__(self, path: PathLike, kind: str, comm: Comm) -> None:
        self.path, self._kind, self._comm = path, kind, comm
        #: The file that ``read`` took.
        self.source = path
        self._held = ExitStack()
        #: The steps of this run, and of the one at ``path``.
        self._steps = self._stored_steps = 0
        #: Those of the runs that stay beside it.
        self._kept = set[int]()

    def __enter__(self) -> Self:
        on_root(self._comm, self._take_lock)
        return self

    def _take_lock(self) -> None:
        check_writable(self.path)
        if self._held.enter_context(trying_lock(beside(self.path, ".{}.lock"))) is False:
            self._held.close()
            raise StorageError(
                f"Another running job uses the checkpoint {self.path}; give each job its own."
            )

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def read(self) -> Tree | None:
        source, exists = self.source, Path(self.source).exists
        return on_root(self._comm, lambda: read_tree(source, self._kind) if exists() else None)

    def read_up_to(self, steps: int) -> Tree | None:
        """The longest stored run that one of so many steps can go on from, or else the latest."""
        self._steps = self._stored_steps = steps
        if (tree := self.read()) is None:
            return None
        self._stored_steps, listed = tree["parameters"]["steps"], tree["kept_steps"].tolist()
        self._kept = on_root(self._comm, lambda: {n for n in listed if self._path_of(n).exists()})
        usable = [length for length in (self._stored_steps, *self._kept) if length <= steps]
        if not usable or max(usable) == self._stored_steps:
            return tree
        self.source = self._path_of(max(usable))
        return self.read()

    def _path_of(self, steps: int) -> Path:
        return beside(self.path, f"{{}}.{steps}-steps")

    def write(self, tree: Tree, spreads: Mapping[str, Spread]) -> None:
        if self._stored_steps != self._steps:
            with writing_together(self._path_of(self._stored_steps), self._comm) as partial:
                on_root(self._comm, lambda: _link_or_copy(Path(self.path).resolve(), partial))
            self._kept.add(self._stored_steps)
            self._stored_steps = self._steps
        tree = tree | {"kept_steps": np.array(sorted(self._kept), dtype=np.int64)}
        write_file(self.path, self._kind, tree, spreads, self._comm)

    def forget_older_runs(self) -> None:
        """Once a continuation is complete, only the run before it is worth its room."""
        shorter = sorted(length for length in self._kept if length < self._steps)
        with shared_errors(self._comm):
            for length in {*shorter[:-1], self._steps} & self._kept if self._comm.rank == 0 else ():
                self._path_of(length).unlink(missing_ok=True)


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
