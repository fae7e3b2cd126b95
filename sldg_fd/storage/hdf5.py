"""Versioned HDF5 files that hold nested dicts. Nothing here communicates."""

import fcntl
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from ..errors import StorageError
from ..support.names import as_key, from_key
from ..support.types import Labels, PathLike, Tree
from ..version import __version__
from .atomic import check_writable, first_bytes
from .migrations import UNMARKED_BY_NODE, migrated

ROOT, CHECKSUMS = "sldg_fd", "sldg_fd_checksums"
#: Holds later versions of HDF5 to a format that 1.10 reads.
LIBVER = "v110", "v110"
FORMAT_VERSION = 4


@dataclass(frozen=True)
class Stored:
    """In a tree that was read, in place of a dataset with a row for each node."""

    name: str
    shape: tuple[int, ...]
    #: None where HDF5 has its own.
    checksum: Labels | None
    #: The part of its second axis that is meant, where an older format joined several arrays.
    columns: int | slice | None = None

    @property
    def row_size(self) -> int:
        """The numbers that it holds for each node."""
        row = np.broadcast_to(0, self.shape[1:])
        return row.size if self.columns is None else row[self.columns].size


_version_of = cache(metadata.version)  # each look-up reads the disk


def versions() -> dict[str, str]:
    found = {"sldg_fd": __version__}
    return found | {p: _version_of(p) for p in ("firedrake", "petsc4py", "numpy", "scipy")}


def add_tree(file: h5py.File, kind: str, tree: Mapping[str, object]) -> None:
    header = {"kind": kind, "format_version": FORMAT_VERSION, "versions": versions()}
    _write_group(file.create_group(ROOT, track_order=True), header | dict(tree))


def image_of(kind: str, tree: Mapping[str, object]) -> memoryview:
    """Built in memory, since HDF5 does not recover from a full disk but Python's writes do."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=LIBVER) as file:
        add_tree(file, kind, tree)
    return image.getbuffer()


def _write_group(group: h5py.Group, tree: Mapping[str, object]) -> None:
    for name, value in zip(map(as_key, tree), tree.values()):
        if isinstance(value, Mapping):
            _write_group(group.create_group(name, track_order=True), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, fletcher32=bool(value.size and value.ndim))
        else:
            group.attrs[name] = value


@contextmanager
def reading(path: PathLike) -> Iterator[h5py.File]:
    """Open a file whatever locks others hold on it, and explain any failure to read it."""
    with open(path, "rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError, OverflowError) as error:
            if _is_being_written(stream) or "already open" in str(error):
                raise StorageError(
                    f"{path} is held open for writing by another program, or was when that "
                    "ended. Close it there and try again; it was left as it is."
                ) from None
            raise StorageError(
                f"{path} is truncated, damaged or not an HDF5 file ({error}). It was left as it "
                "is; restore it from a copy, move it away, or use another path."
            ) from None


def _is_being_written(stream: BinaryIO) -> bool:
    try:
        fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _check_kind(path: PathLike, file: h5py.File, kind: str) -> None:
    header = file[ROOT].attrs if ROOT in file else {}
    if header.get("kind") != kind:
        found = f"an sldg_fd {header['kind']}" if "kind" in header else "some other HDF5"
        raise StorageError(f"{path} is {found} file, not a {kind}; use another path.")
    if header["format_version"] > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format {header['format_version']}, and this sldg_fd reads formats up to "
            f"{FORMAT_VERSION}; upgrade sldg_fd."
        )


def check_replaceable(path: PathLike, kind: str) -> None:
    """A writer may replace only a file of its own kind, or an empty one."""
    check_writable(path)
    if first_bytes(path):
        with reading(path) as file:
            _check_kind(path, file, kind)


def read_tree(path: PathLike, kind: str) -> Tree:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no {kind} file at {path}.")
    with reading(path) as file:
        _check_kind(path, file, kind)
        return migrated(_read_group(file[ROOT]))


def _read_group(group: h5py.Group) -> Tree:
    tree = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.attrs.items()}
    for name, item in group.items():
        tree[name] = _read_group(item) if isinstance(item, h5py.Group) else _read_dataset(item)
    return {from_key(key): value for key, value in tree.items()}


def _read_dataset(dataset: h5py.Dataset) -> np.ndarray | Stored:
    name = dataset.name.removeprefix(f"/{ROOT}/")
    if (checksum := dataset.file.get(f"{CHECKSUMS}/{name}")) is not None:
        return Stored(name, dataset.shape, checksum[...])
    if UNMARKED_BY_NODE.fullmatch(name):
        return Stored(name, dataset.shape, None)
    return np.asarray(dataset[...])
