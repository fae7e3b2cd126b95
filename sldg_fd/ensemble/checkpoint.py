"""The checkpoint of an ensemble: finished statistics and the samples still on their way."""

from __future__ import annotations

import fcntl
import os
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import StorageError
from ..statistics.samples import SampleSet
from ..storage.atomic import check_writable, partial_path
from ..storage.hdf5 import read_tree, write_tree
from ..storage.identity import RunIdentity
from ..support.types import Array, PathLike
from .finished import FinishedSamples
from .unfinished import UnfinishedBatch

_KIND = "checkpoint"


@dataclass(frozen=True)
class SavedRun:
    """A run's state with whole fields, whose nodes are in the order of ``node_keys``."""

    identity: RunIdentity
    seed: int
    first_sample: int
    node_keys: dict[str, Array]
    finished: FinishedSamples
    unfinished: list[UnfinishedBatch]
    #: Whether it extends the samples that survived a failed run.
    biased: bool = False

    @property
    def samples(self) -> SampleSet:
        """The finished ones and the unfinished."""
        begun = SampleSet.of(self.seed, (s for batch in self.unfinished for s in batch.samples))
        return self.finished.samples + begun

    def without_nodes(self) -> SavedRun:
        """The form that the other ranks of a mesh hold while rank 0 has the whole fields."""
        unfinished = [batch.moved(lambda states: states[:0]) for batch in self.unfinished]
        finished = self.finished.without_nodes()
        return replace(self, node_keys={}, finished=finished, unfinished=unfinished)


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

    def read(self) -> SavedRun | None:
        if not Path(self.path).exists():
            return None
        tree = read_tree(self.path, _KIND)
        return SavedRun(
            RunIdentity.from_tree(tree),
            tree["seed"],
            tree["first_sample"],
            tree["node_keys"],
            FinishedSamples.from_tree(tree),
            [UnfinishedBatch.from_tree(batch) for batch in tree["cohorts"].values()],
            tree["biased"],
        )

    def write(self, run: SavedRun) -> None:
        tree = {
            **run.identity.to_tree(),
            "seed": run.seed,
            "first_sample": run.first_sample,
            "biased": run.biased,
            "node_keys": run.node_keys,
            **run.finished.to_tree(),
            "cohorts": {str(i): batch.to_tree() for i, batch in enumerate(run.unfinished)},
        }
        write_tree(self.path, _KIND, tree)
