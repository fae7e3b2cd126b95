"""Read a saved result."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..mesh import spaces
from ..run.ranks import Ranks
from ..storage.fingerprints.run import RunIdentity
from ..support.agreement import collective, ranks_of
from ..support.firedrake_types import Ensemble, Mesh
from ..support.types import Comm, PathLike
from .fields.functions import read_fields
from .finished import FinishedSamples
from .outcome import Outcome
from .result import EnsembleResult


def _readers(arguments: Mapping[str, Any]) -> Comm:
    if arguments["ensemble"] is None and arguments["mesh"] is None:
        return fd.COMM_WORLD if arguments["comm"] is None else arguments["comm"]
    return ranks_of("mesh")(arguments)


@collective(_readers)
def load_result(
    path: PathLike,
    *,
    mesh: Mesh | None = None,
    comm: Comm | None = None,
    ensemble: Ensemble | None = None,
) -> EnsembleResult:
    """Read a saved result, on any number of ranks.

    Args:
        path: a file of ``result.save``.
        mesh: put the fields on this mesh, which must equal the stored one. By default they come on
            a new copy of that.
        comm: the MPI ranks that will share the new copy; all by default.
        ensemble: give the fields to each of its members, as ``run_ensemble`` does.

    Returns:
        An ``EnsembleResult``.

    Example:
        >>> result.save("result.h5")
        >>> again = sl.load_result("result.h5")
    """
    if comm is None:
        comm = getattr(ensemble, "comm", fd.COMM_WORLD) if mesh is None else mesh.comm
    across = MPI.COMM_SELF if ensemble is None else Ranks([], ensemble).across
    tree, fields = read_fields(path, comm, across)
    Ranks([fields.mesh], ensemble)
    if mesh is not None:
        degree = tree["parameters"]["degree"]
        ours = spaces.dg_space(mesh, degree), spaces.dg_space(mesh, 2 * degree)
        fields = fields.moved_to({"solution": ours[0], "density": ours[1]})
    identity, finished = RunIdentity.from_tree(tree), FinishedSamples.from_tree(tree)
    return EnsembleResult(
        Outcome(identity, finished, fields, tree["stopped_by"], ensemble, tree["versions"])
    )
