"""Atomic, versioned HDF5 files that hold nested dicts. Nothing here communicates."""

from __future__ import annotations

import io
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np

from ..errors import StorageError
from ..support.types import PathLike, Tree
from ..version import __version__

FORMAT_VERSION = 1
_ROOT = "sldg_fd"


def versions() -> dict[str, str]:
    found = {"sldg_fd": __version__}
    return found | {p: metadata.version(p) for p in ("firedrake", "petsc4py", "numpy", "scipy")}


def partial_path(path: PathLike) -> Path:
    """Where ``path`` is written first. The name is fixed, so kills leave no pile of these."""
    target = Path(path).resolve()
    return target.with_name(f".{target.name}.partial")


def check_writable(path: PathLike) -> None:
    try:
        if Path(path).is_dir():
            raise IsADirectoryError(21, "it is a directory")
        with tempfile.TemporaryFile(dir=Path(path).resolve().parent, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise type(error)(
            f"Cannot write {path}: {error.strerror}. Give a file name in a directory that exists "
            "and is writable."
        ) from None


def commit(path: PathLike) -> None:
    """Move the finished partial file over ``path``, so that a crash leaves the old or the new."""
    partial = partial_path(path)
    _sync(partial)
    os.replace(partial, Path(path).resolve())
    _sync(partial.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Give the partial file's name, and commit it if the block succeeds."""
    try:
        yield partial_path(path)
        commit(path)
    except OSError as error:
        partial_path(path).unlink(missing_ok=True)
        raise OSError(
            f"Writing {path} failed ({error}); any earlier file there is intact. Check the free "
            "space and quota."
        ) from error


def add_tree(file: h5py.File, kind: str, tree: Mapping[str, object]) -> None:
    header = {"kind": kind, "format_version": FORMAT_VERSION, "versions": versions()}
    _write_group(file.create_group(_ROOT, track_order=True), header | dict(tree))


def write_tree(path: PathLike, kind: str, tree: Mapping[str, object]) -> None:
    # Built in memory, since HDF5 does not recover from a full disk but Python's writes do.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        add_tree(file, kind, tree)
    with writing(path) as partial:
        partial.write_bytes(image.getbuffer())


def _write_group(group: h5py.Group, tree: Mapping[str, object]) -> None:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            _write_group(group.create_group(name, track_order=True), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, fletcher32=bool(value.size and value.ndim))
        else:
            group.attrs[name] = value


def read_tree(path: PathLike, kind: str) -> Tree:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no {kind} file at {path}.")
    try:
        with h5py.File(path, "r") as file:
            tree = _read_group(file[_ROOT]) if _ROOT in file else {}
    except (OSError, KeyError, RuntimeError) as error:
        raise StorageError(
            f"{path} is truncated, damaged or not an HDF5 file ({error}). It was left as it is; "
            "restore it from a copy, or move it away to start again."
        ) from None
    if tree.get("kind") != kind:
        found = f"an sldg_fd {tree['kind']}" if "kind" in tree else "some other HDF5"
        raise StorageError(f"{path} is {found} file, not a {kind}; use another path.")
    if tree["format_version"] > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format {tree['format_version']}, and this sldg_fd reads formats up to "
            f"{FORMAT_VERSION}; upgrade sldg_fd."
        )
    return tree


def _read_group(group: h5py.Group) -> Tree:
    tree = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.attrs.items()}
    for name, item in group.items():
        tree[name] = _read_group(item) if isinstance(item, h5py.Group) else item[...]
    return tree
