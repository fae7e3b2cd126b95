"""Datasets with a row for each node, of which each rank writes and reads only its own part.

They are contiguous, since HDF5's own checksums would need every rank in every write. Each has a
checksum of the package's, for every entry of its last axis.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from ..errors import StorageError
from ..mesh.node_order import NodeTransfer, SharedOrder, node_keys
from ..noise.labelled import scrambled
from ..support.firedrake_types import FunctionSpace
from ..support.parallel import guarded, on_root, raise_everywhere, shared_errors
from ..support.types import Array, Comm, Labels, PathLike
from .atomic import check_shared, reserve, sync, writing_together
from .hdf5 import CHECKSUMS, LIBVER, ROOT, Stored, image_of, reading
from .short_path import short_path

_BLOCK_BYTES = 2**21
_METADATA_BYTES = 4096  # for each dataset, at most


@dataclass(frozen=True)
class Spread:
    """All ranks know its shape. ``blocks`` gives this rank's first rows and values, bit by bit."""

    shape: tuple[int, ...]
    blocks: Callable[[], Iterable[tuple[int, Array]]]


def row_blocks(rows: int, row_shape: tuple[int, ...], least: int = 1) -> Iterator[slice]:
    """Small enough that a copy of one adds nothing to speak of to the memory."""
    step = max(least, _BLOCK_BYTES // (8 * max(math.prod(row_shape), 1)))
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


def spread_keys(order: SharedOrder) -> Spread:
    def blocks() -> Iterator[tuple[int, Array]]:
        for rows in row_blocks(order.rows * (order.across.rank == 0), order.keys.shape[1:]):
            yield order.first + rows.start, order.keys[rows]

    return Spread((order.size, order.keys.shape[1]), blocks)


def spread_values(order: SharedOrder, row_shape: tuple[int, ...], values: Array | None) -> Spread:
    """The members that do not hold the values give None."""

    def blocks() -> Iterator[tuple[int, Array]]:
        if values is not None:
            shared = order.to_shared(values)
            for rows in row_blocks(order.rows, row_shape):
                yield order.first + rows.start, shared[rows]

    return Spread((order.size, *row_shape), blocks)


def write_file(
    path: PathLike, kind: str, tree: Mapping[str, object], spreads: Mapping[str, Spread], comm: Comm
) -> None:
    """Atomically. ``tree`` counts on the first rank, and the names of ``spreads`` are its paths."""
    with writing_together(path, comm) as partial:
        on_root(comm, lambda: partial.write_bytes(image_of(kind, tree)))
        check_shared(partial, comm)
        add_spreads(partial, spreads, comm)


def add_spreads(path: Path, spreads: Mapping[str, Spread], comm: Comm) -> None:
    """The space is taken first, since HDF5 and MPI do not recover from a full disk."""
    sizes = (8 * (math.prod(s.shape) + s.shape[-1]) + 2 * _METADATA_BYTES for s in spreads.values())
    on_root(comm, lambda: reserve(path, sum(sizes) + _METADATA_BYTES))
    driver = {"driver": "mpio", "comm": comm} if comm.size > 1 else {"locking": False}
    written = list[tuple[str, slice, Labels]]()
    with short_path(path, comm) as name, h5py.File(name, "r+", libver=LIBVER, **driver) as file:
        datasets = {n: file[ROOT].create_dataset(n, s.shape, float) for n, s in spreads.items()}
        sums, failure = {n: np.zeros(s.shape[-1], np.uint64) for n, s in spreads.items()}, None
        with guarded(comm):
            for name, spread in spreads.items():
                for first, block in spread.blocks():  # these may communicate, so all are taken
                    written.append(
                        (name, slice(first, first + len(block)), _checksum(block, first))
                    )
                    sums[name] += written[-1][2]
                    try:
                        datasets[name][written[-1][1]] = block
                    except (OSError, RuntimeError) as error:
                        failure = OSError(str(error))
        for name, checksum in sums.items():
            comm.Allreduce(MPI.IN_PLACE, checksum)
            dataset = file.create_dataset(f"{CHECKSUMS}/{name}", checksum.shape, np.uint64)
            if comm.rank == 0:
                dataset[...] = checksum
    raise_everywhere(comm, failure)
    if comm.size > 1:
        with shared_errors(comm):
            sync(path)
            _check_arrival(path, written)


def _check_arrival(path: Path, written: list[tuple[str, slice, Labels]]) -> None:
    """Open MPI can report a failed write as a success."""
    with open(path, "rb") as stream, h5py.File(stream, "r") as file:
        for name, rows, checksum in written:
            if (_checksum(file[ROOT][name][rows], rows.start) != checksum).any():
                raise OSError("some of the data did not reach the disk")


def _checksum(block: Array, first: int) -> Labels:
    """Sums modulo 2⁶⁴, so that any division into blocks gives the same."""
    per_row = math.prod(block.shape[1:-1])
    bits = np.ascontiguousarray(block, float).view(np.uint64).reshape(-1, block.shape[-1])
    places = np.arange(first * per_row, first * per_row + len(bits), dtype=np.uint64)
    return np.asarray((scrambled(places) | np.uint64(1)) @ (bits ^ bits >> np.uint64(32)))


class NodeReader:
    """Reads the datasets whose rows lie at ``keys`` onto this rank's nodes of ``space``."""

    def __init__(self, path: PathLike, keys: Stored, space: FunctionSpace) -> None:
        self._path, self._comm, own = path, space.mesh().comm, node_keys(space)
        if keys.shape != (space.dim(), own.shape[1]):
            raise ValueError(
                "The stored fields belong to another mesh or degree; use the same ones."
            )
        # With the writer's partition, these rows are this rank's own, and nothing moves.
        self._first, self._rows = self._comm.exscan(len(own)) or 0, len(own)
        self._transfer = NodeTransfer(self._slab(keys, slice(None)), own, self._comm)

    def __call__(self, stored: Stored, last_axis: slice = slice(None)) -> Array:
        slab = self._slab(stored, last_axis)
        return self._transfer(slab if stored.columns is None else slab[:, stored.columns].copy())

    def _slab(self, stored: Stored, last_axis: slice) -> Array:
        width, sums = len(range(stored.shape[-1])[last_axis]), np.zeros(stored.shape[-1], np.uint64)
        with shared_errors(self._comm), reading(self._path) as file:
            dataset = file[ROOT][stored.name]
            slab = np.empty((self._rows, *stored.shape[1:-1], width))
            for rows in row_blocks(self._rows, stored.shape[1:], (dataset.chunks or (1,))[0]):
                first = self._first + rows.start
                slab[rows] = dataset[first : self._first + rows.stop][..., last_axis]
                if stored.checksum is not None:
                    sums[last_axis] += _checksum(slab[rows], first)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        if stored.checksum is not None and (sums != stored.checksum)[last_axis].any():
            raise StorageError(
                f"The fields in {self._path} are damaged. It was left as it is; restore it from a "
                "copy, move it away, or use another path."
            )
        return slab
