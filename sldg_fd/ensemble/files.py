"""Read a saved result."""

from __future__ import annotations

from dataclasses import replace

import firedrake as fd
import numpy as np

from ..mesh import spaces
from ..statistics.moments import Moments
from ..storage.identity import RunIdentity
from ..storage.result_file import read_result
from ..support.firedrake_types import Mesh
from ..support.types import Comm, PathLike
from .finished import FIELD_SPACES, FinishedSamples
from .merge import moved_to
from .result import STORED_FIELDS, EnsembleResult


def load_result(
    path: PathLike, *, mesh: Mesh | None = None, comm: Comm | None = None
) -> EnsembleResult:
    """Read a saved result, on any number of ranks.

    The fields come on the stored mesh, spread over ``comm`` (by default COMM_WORLD), or on
    ``mesh`` if that is given, which must be the same mesh in any partition.
    """
    if comm is None:
        comm = fd.COMM_WORLD if mesh is None else mesh.comm
    tree, functions = read_result(path, [f"{s}_{name}" for name, s in STORED_FIELDS], comm)
    fields, found = {}, {}
    for name, space in FIELD_SPACES.items():
        mean, variance = (
            np.stack([spaces.nodal_values(f).ravel() for f in functions[f"{s}_{name}"]], axis=1)
            for s in ("mean", "variance")
        )
        fields[name] = Moments.from_variance(tree["samples"], mean, variance)
        found[space] = functions[f"mean_{name}"][0].function_space()
    finished = replace(FinishedSamples.from_tree(tree), fields=fields)
    identity = RunIdentity.from_tree(tree)
    result = EnsembleResult(identity, finished, found, tree["stopped_by"], None, tree["versions"])
    if mesh is None:
        return result
    degree = identity.parameters["degree"]
    ours = {"solution": spaces.dg_space(mesh, degree), "density": spaces.dg_space(mesh, 2 * degree)}
    return EnsembleResult(
        identity, moved_to(result, ours), ours, result.stopped_by, None, result.versions
    )
