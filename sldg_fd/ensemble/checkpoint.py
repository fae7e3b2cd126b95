"""The checkpoint of an ensemble: finished statistics and the samples still on their way."""

from __future__ import annotations

import fcntl
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import StorageError
from ..storage.hdf5 import check_writable, partial_path, read_tree, write_tree
from ..support.types import Array, PathLike
from .cohort import Cohort
from .plan import Origin
from .tally import Tally

_KIND = "checkpoint"


@dataclass
class Progress:
    """A run's state with whole fields, whose nodes are in the order of ``node_keys``."""

    origin: Origin
    seed: int
    first_sample: int
    node_keys: dict[str, Array]
    tally: Tally
    cohorts: list[Cohort]

    def without_nodes(self) -> Progress:
        """The form that the other ranks of a mesh hold while rank 0 has the whole fields."""
        cohorts = [cohort.moved(lambda states: states[:0]) for cohort in self.cohorts]
        tally = self.tally.without_nodes()
        return Progress(self.origin, self.seed, self.first_sample, {}, tally, cohorts)


class Checkpoint:
    """One checkpoint file, used by one rank. It stays locked against other jobs until closed."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        check_writable(path)
        self._lock_path = partial_path(path).with_suffix(".lock")
        self._lock = os.open(self._lock_path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise StorageError(
                f"Another running job uses the checkpoint {path}; give each job its own."
            ) from None
        except OSError:
            pass  # some cluster file systems have no locks

    def close(self) -> None:
        self._lock_path.unlink(missing_ok=True)
        os.close(self._lock)

    def read(self) -> Progress | None:
        if not Path(self.path).exists():
            return None
        tree = read_tree(self.path, _KIND)
        return Progress(
            Origin(tree["parameters"], tree["fingerprint"]),
            tree["seed"],
            tree["first_sample"],
            tree["node_keys"],
            Tally.from_tree(tree),
            [Cohort.from_tree(cohort) for cohort in tree["cohorts"].values()],
        )

    def write(self, progress: Progress) -> None:
        tree: dict[str, Any] = {
            **vars(progress.origin),
            "seed": progress.seed,
            "first_sample": progress.first_sample,
            "node_keys": progress.node_keys,
            **progress.tally.to_tree(),
            "cohorts": {str(i): cohort.to_tree() for i, cohort in enumerate(progress.cohorts)},
        }
        write_tree(self.path, _KIND, tree)
