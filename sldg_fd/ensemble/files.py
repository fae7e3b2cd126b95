"""Result files: a Firedrake CheckpointFile, with the statistics in a group of their own."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from ..errors import StorageError
from ..mesh import spaces
from ..statistics.moments import Moments
from ..storage.hdf5 import add_tree, check_writable, partial_path, read_tree, writing
from ..support.firedrake_types import Mesh
from ..support.parallel import on_root, shared_errors
from ..support.types import Comm, PathLike, Tree
from .merge import moved_to
from .plan import Origin
from .result import EnsembleResult
from .tally import FIELD_SPACES, Tally

_KIND = "result"
_STATISTICS = ("mean", "variance")


def save_result(result: EnsembleResult, path: PathLike) -> None:
    on_root(result.comm, lambda: check_writable(path))
    try:
        with shared_errors(result.comm):
            if result.ensemble is None or result.ensemble.ensemble_comm.rank == 0:
                _write_fields(result, str(partial_path(path)))
    except Exception as error:
        on_root(result.comm, lambda: partial_path(path).unlink(missing_ok=True))
        raise OSError(
            f"Writing {path} failed; any earlier file there is intact. Check the free space and "
            "quota."
        ) from error
    tree = vars(result.origin) | replace(result.tally, fields={}).to_tree()
    tree |= {
        "versions": result.versions,
        "stopped_by": result.stopped_by,
        "times": result.times,
        "field_times": result.field_times,
        "mesh_name": result.mesh.name,
    }
    if result.seed is not None:
        tree["seed"] = result.seed

    def finish() -> None:
        with writing(path) as partial, h5py.File(partial, "a") as file:
            add_tree(file, _KIND, tree | {"fields_sha256": _digest(file)})

    on_root(result.comm, finish)


def _write_fields(result: EnsembleResult, path: str) -> None:
    with fd.CheckpointFile(path, "w", comm=result.mesh.comm) as file:
        file.save_mesh(result.mesh)
        for slot in range(len(result.field_times)):
            for name in FIELD_SPACES:
                for statistic in _STATISTICS:
                    file.save_function(result.field(name, statistic, slot), idx=slot)


def _digest(file: h5py.File) -> str:
    """A checksum of the datasets that Firedrake wrote, which carry none of their own."""
    digest = hashlib.sha256()

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf":
            digest.update(item[...].astype(item.dtype.newbyteorder("<")).tobytes())

    file["topologies"].visititems(add)
    return digest.hexdigest()


def _read_checked(path: PathLike) -> Tree:
    tree = read_tree(path, _KIND)
    try:
        with h5py.File(path, "r") as file:
            intact = _digest(file) == tree["fields_sha256"]
    except (OSError, KeyError, RuntimeError):
        intact = False
    if not intact:
        raise StorageError(f"The fields in {path} are damaged; restore the file from a copy.")
    return tree


def load_result(path: PathLike, *, mesh: Mesh = None, comm: Comm = None) -> EnsembleResult:
    """Read a saved result, on any number of ranks.

    The fields come on the stored mesh, spread over ``comm`` (by default COMM_WORLD), or on
    ``mesh`` if that is given, which must be the same mesh in any partition.
    """
    if comm is None:
        comm = fd.COMM_WORLD if mesh is None else mesh.comm
    tree = on_root(comm, lambda: _read_checked(path))
    slots, fields, found = range(len(tree["field_times"])), {}, {}
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        stored = file.load_mesh(tree["mesh_name"])
        for name, space in FIELD_SPACES.items():
            arrays = []
            for statistic in _STATISTICS:
                loaded = [file.load_function(stored, f"{statistic}_{name}", idx=i) for i in slots]
                arrays.append(np.stack([spaces.nodal_values(f).ravel() for f in loaded], axis=1))
            fields[name] = Moments.from_variance(tree["samples"], *arrays)
            found[space] = loaded[0].function_space()
    tally = replace(Tally.from_tree(tree), fields=fields)
    origin = Origin(tree["parameters"], tree["fingerprint"])
    result = EnsembleResult(origin, tally, found, tree["stopped_by"], None, tree["versions"])
    if mesh is None:
        return result
    degree = origin.parameters["degree"]
    ours = {"solution": spaces.dg_space(mesh, degree), "density": spaces.dg_space(mesh, 2 * degree)}
    return EnsembleResult(
        origin, moved_to(result, ours), ours, result.stopped_by, None, result.versions
    )
