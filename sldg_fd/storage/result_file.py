"""Result files: a Firedrake CheckpointFile, with the statistics in a group of their own."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence

import firedrake as fd
import h5py
from firedrake.petsc import PETSc

from ..errors import StorageError
from ..support.firedrake_types import Function, Mesh
from ..support.parallel import on_root, shared_errors
from ..support.types import Comm, PathLike, Tree
from .atomic import partial_path, writing
from .hdf5 import add_tree, check_replaceable, read_tree, reading
from .short_path import short_path

_KIND = "result"


def write_result(
    path: PathLike, tree: Tree, mesh: Mesh, fields: Iterable[Iterable[Function]] | None, comm: Comm
) -> None:
    """``fields`` has the Functions of each field time, on the ranks of one copy of the mesh."""
    on_root(comm, lambda: check_replaceable(path, _KIND))
    try:
        with shared_errors(comm):
            if fields is not None:
                _write_fields(partial_path(path), mesh, fields)
    except Exception as error:
        on_root(comm, lambda: partial_path(path).unlink(missing_ok=True))
        raise OSError(
            f"Writing {path} failed; any earlier file there is intact. Check the free space and "
            "quota."
        ) from error

    def finish() -> None:
        with writing(path) as partial, h5py.File(partial, "a") as file:
            add_tree(file, _KIND, tree | {"mesh_name": mesh.name, "fields_sha256": _digest(file)})

    on_root(comm, finish)


def _write_fields(path: PathLike, mesh: Mesh, fields: Iterable[Iterable[Function]]) -> None:
    with short_path(path, mesh.comm) as name, fd.CheckpointFile(name, "w", mesh.comm) as file:
        file.save_mesh(mesh)
        for slot, functions in enumerate(fields):
            for function in functions:
                file.save_function(function, idx=slot)
    PETSc.garbage_cleanup(mesh.comm)


def _digest(file: h5py.File) -> str:
    """A checksum of the datasets that Firedrake wrote, which carry none of their own."""
    digest = hashlib.sha256()

    def add(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf":
            digest.update(item[...].astype(item.dtype.newbyteorder("<")).tobytes())

    file["topologies"].visititems(add)
    return digest.hexdigest()


def _read_checked(path: PathLike) -> Tree:
    tree = read_tree(path, _KIND)
    with reading(path) as file:
        intact = _digest(file) == tree["fields_sha256"]
    if not intact:
        raise StorageError(f"The fields in {path} are damaged; restore the file from a copy.")
    return tree


def read_result(
    path: PathLike, names: Sequence[str], comm: Comm
) -> tuple[Tree, dict[str, list[Function]]]:
    """The tree, and the named Functions at each field time, on the stored mesh."""
    tree = on_root(comm, lambda: _read_checked(path))
    PETSc.garbage_cleanup(comm)
    with short_path(path, comm) as name, fd.CheckpointFile(name, "r", comm) as file:
        mesh, slots = file.load_mesh(tree["mesh_name"]), range(len(tree["field_times"]))
        return tree, {n: [file.load_function(mesh, n, idx=slot) for slot in slots] for n in names}
