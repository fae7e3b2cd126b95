"""Combine the results of separate jobs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

from ..mesh.node_order import NodeOrder
from .result import EnsembleResult
from .tally import Tally


def moved_to(result: EnsembleResult, spaces: dict[str, Any]) -> Tally:
    """The result's tally with its fields on other spaces over the same mesh."""
    if result.mesh is spaces["solution"].mesh():
        return result.tally
    comm = spaces["solution"].mesh().comm
    if MPI.Comm.Compare(result.mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The meshes are on different communicators; load all with the same comm.")
    theirs = result.node_orders()
    ours = {name: NodeOrder(space).adopt(theirs[name].keys) for name, space in spaces.items()}
    return result.tally.collected(theirs).distributed(ours)


def merge_results(results: Iterable[EnsembleResult]) -> EnsembleResult:
    """One result from runs of the same problem over different samples, on the first one's mesh."""
    parts = list(results) if isinstance(results, Iterable) else [None]
    if not parts or not all(isinstance(part, EnsembleResult) for part in parts):
        raise TypeError("merge_results takes a list of results, from run_ensemble or load_result.")
    first, tally = parts[0], Tally()
    for index, part in enumerate(parts):
        if changed := first.origin.differences(part.origin):
            raise ValueError(
                f"Result {index} is of a different run than the first, with another {changed}. "
                "Only runs of one problem with the same settings can be merged."
            )
        tally += moved_to(part, first.spaces)
    # The bias of a run that failed must stay visible.
    reason = "failure" if any(part.stopped_by == "failure" for part in parts) else "merged"
    return EnsembleResult(first.origin, tally, first.spaces, reason, first.ensemble)
