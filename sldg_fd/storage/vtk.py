"""A series of Functions as a .pvd file, under any name."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import firedrake as fd

from ..support.firedrake_types import Function, Mesh
from ..support.parallel import free_garbage, guarded, on_root, shared_errors
from ..support.private_api import vtk_node_order
from ..support.types import Comm, PathLike
from .atomic import (
    check_shared,
    check_writable,
    first_bytes,
    move_into_place,
    refuse_to_replace,
    scratch_for,
    short_digest,
)


def plain_name(name: str) -> str:
    """Firedrake writes names as unescaped ASCII."""
    plain = re.sub(r'[^ -~]|[&<>"]', "_", name)[:200]
    return name if plain == name else f"{plain}-{short_digest(name)}"


def write_vtk(
    path: PathLike,
    frames: Iterable[tuple[float, Sequence[Function]]] | None,
    mesh: Mesh,
    comm: Comm,
) -> None:
    """``frames`` has each time and its Functions, on the ranks of one copy of the mesh."""
    target = Path(path)
    if target.suffix != ".pvd":
        raise ValueError(f'The name of a VTK file must end in ".pvd", unlike {path}.')
    plain = target.with_stem(plain_name(target.stem))  # the pieces are named after the file

    def check() -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        check_writable(target)
        if (start := first_bytes(target)) and b"<VTKFile" not in start:
            raise refuse_to_replace(path, "VTK file")
        if (pieces := plain.with_suffix("")).exists() and not pieces.is_dir():
            raise refuse_to_replace(pieces, "folder for the pieces of a VTK file")

    on_root(comm, check)
    with scratch_for(target, comm) as folder:

        def publish() -> None:
            pieces = {p: target.parent / p.relative_to(folder) for p in folder.glob("*/*")}
            (target.parent / plain.stem).mkdir(exist_ok=True)
            move_into_place(pieces | {folder / plain.name: target})

        on_root(comm, folder.mkdir)
        check_shared(folder, comm)
        with shared_errors(comm):
            if frames is not None:
                with guarded(mesh.comm), vtk_node_order():
                    _write_frames(folder / plain.name, frames, mesh.comm)
                free_garbage(mesh.comm)
        on_root(comm, publish)


def _write_frames(
    path: Path, frames: Iterable[tuple[float, Sequence[Function]]], comm: Comm
) -> None:
    file = fd.VTKFile(str(path), comm=comm)
    for time, functions in frames:
        file.write(*functions, time=time)
