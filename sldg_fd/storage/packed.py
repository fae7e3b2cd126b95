"""Functions and their mesh as bytes, since Firedrake's objects cannot be pickled."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..support.firedrake_types import Function

#: The bytes of a file, and the names of the mesh and the Functions in it.
Packed = tuple[bytes, str, list[str]]


def packed(functions: Sequence[Function]) -> Packed | None:
    """None for a mesh on several ranks: pickling is no collective call, so it cannot gather one."""
    if (mesh := functions[0].function_space().mesh()).comm.size > 1:
        return None
    with tempfile.TemporaryDirectory() as folder:
        with fd.CheckpointFile(path := f"{folder}/packed.h5", "w", mesh.comm) as file:
            for function in functions:
                file.save_function(function)
        return Path(path).read_bytes(), mesh.name, [function.name() for function in functions]


def unpacked(image: bytes, mesh_name: str, names: list[str]) -> list[Function]:
    with tempfile.TemporaryDirectory() as folder:
        Path(path := f"{folder}/packed.h5").write_bytes(image)
        with fd.CheckpointFile(path, "r", MPI.COMM_SELF) as file:
            mesh = file.load_mesh(mesh_name)
            return [file.load_function(mesh, name) for name in names]
