"""Files of results and states: a Firedrake CheckpointFile, and a group with the numbers."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import firedrake as fd
import h5py
import numpy as np

from ..errors import StorageError
from ..mesh import spaces
from ..support.firedrake_types import Function, Mesh
from ..support.parallel import free_garbage, on_root, shared_errors
from ..support.types import Comm, PathLike, Tree
from .atomic import reserve, writing_together
from .hdf5 import LIBVER, add_tree, check_replaceable, image_of, read_tree, reading
from .short_path import short_path
from .spread import Spread, add_spreads, row_blocks

_MESH_BYTES_PER_CELL, _METADATA_BYTES = 1000, 2**18


def write_result(
    path: PathLike,
    tree: Tree,
    mesh: Mesh,
    fields: Iterable[Iterable[Function]] | None,
    field_bytes: int,
    spreads: Mapping[str, Spread],
    comm: Comm,
    kind: str = "result",
) -> None:
    """``fields`` has the Functions of each field time, on the ranks of one copy of the mesh."""
    on_root(comm, lambda: check_replaceable(path, kind))
    tree = tree | {"mesh_name": mesh.name}
    # Firedrake stores some numbers for each vertex, edge, face and cell.
    mesh_bytes = _MESH_BYTES_PER_CELL * spaces.dg_space(mesh, 0).dim()

    with writing_together(path, comm) as partial:

        def probe() -> None:
            partial.write_bytes(b"")
            reserve(partial, field_bytes + mesh_bytes + _METADATA_BYTES)

        def finish() -> None:
            reserve(partial, 2 * len(image_of(kind, tree)))
            with h5py.File(partial, "a", libver=LIBVER) as file:
                add_tree(file, kind, tree | {"fields_sha256": _digest(file)})

        on_root(comm, probe)
        try:
            with shared_errors(comm):
                if fields is not None:
                    _write_fields(partial, mesh, fields)
        except Exception as error:
            raise OSError(f"{type(error).__name__} inside Firedrake") from error
        on_root(comm, finish)
        if spreads:
            add_spreads(partial, spreads, comm)


def _write_fields(path: PathLike, mesh: Mesh, fields: Iterable[Iterable[Function]]) -> None:
    with short_path(path, mesh.comm) as name, fd.CheckpointFile(name, "w", mesh.comm) as file:
        file.save_mesh(mesh)
        for slot, functions in enumerate(fields):
            for function in functions:
                file.save_function(function, idx=slot)
    free_garbage(mesh.comm)


def _digest(file: h5py.File) -> str:
    """A checksum of the datasets that Firedrake wrote, which carry none of their own."""
    digest = hashlib.sha256()

    def add(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf":
            kind = item.dtype.newbyteorder("<")
            for part in _pieces(item.shape):
                digest.update(np.asarray(item[part]).astype(kind).tobytes())

    file["topologies"].visititems(add)
    return digest.hexdigest()


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Of an array in order, each small, so that no whole field is ever in memory."""
    if not shape:
        yield ()
    elif math.prod(shape[1:]) > 2**18:
        yield from ((row, *rest) for row in range(shape[0]) for rest in _pieces(shape[1:]))
    else:
        yield from ((rows,) for rows in row_blocks(shape[0], shape[1:]))


def _read_checked(path: PathLike, kind: str) -> Tree:
    tree = read_tree(path, kind)
    with reading(path) as file:
        intact = _digest(file) == tree["fields_sha256"]
    if not intact:
        raise StorageError(f"The fields in {path} are damaged; restore the file from a copy.")
    return tree


def read_result(
    path: PathLike, names_in: Callable[[Tree], Iterable[str]], comm: Comm, kind: str = "result"
) -> tuple[Tree, dict[str, list[Function]]]:
    """The tree, and the named Functions at each field time, on the stored mesh."""
    tree = on_root(comm, lambda: _read_checked(path, kind))
    free_garbage(comm)
    with short_path(path, comm) as name, fd.CheckpointFile(name, "r", comm) as file:
        mesh, slots = file.load_mesh(tree["mesh_name"]), range(len(tree["field_times"]))
        names = names_in(tree)
        return tree, {n: [file.load_function(mesh, n, idx=slot) for slot in slots] for n in names}
