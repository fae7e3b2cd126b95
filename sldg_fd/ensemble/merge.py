"""Combine the results of separate jobs."""

from __future__ import annotations

from collections.abc import Iterable

from ..mesh.node_order import NodeOrder
from ..support.firedrake_types import Space
from ..support.parallel import same_ranks
from .finished import FinishedSamples
from .result import EnsembleResult


def moved_to(result: EnsembleResult, spaces: dict[str, Space]) -> FinishedSamples:
    """The result's statistics, with the fields on other spaces over the same mesh."""
    if result.mesh is spaces["solution"].mesh():
        return result.finished
    comm = spaces["solution"].mesh().comm
    if not same_ranks(result.mesh.comm, comm):
        raise ValueError("The meshes are on different communicators; load all with the same comm.")
    theirs = result.node_orders()
    ours = {name: NodeOrder(space).adopt(theirs[name].keys) for name, space in spaces.items()}
    return result.finished.collected(theirs).distributed(ours)


def merge_results(results: Iterable[EnsembleResult]) -> EnsembleResult:
    """One result from runs of the same problem over different samples, on the first one's mesh."""
    parts = list(results) if isinstance(results, Iterable) else [None]
    if not parts or not all(isinstance(part, EnsembleResult) for part in parts):
        raise TypeError("merge_results takes a list of results, from run_ensemble or load_result.")
    first, finished = parts[0], FinishedSamples()
    for index, part in enumerate(parts):
        if changed := first.identity.differences(part.identity):
            raise ValueError(
                f"Result {index} is of a different run than the first, with another {changed}. "
                "Only runs of one problem with the same settings can be merged."
            )
        finished += moved_to(part, first.spaces)
    # The bias of a run that failed must stay visible.
    reason = "failure" if any(part.stopped_by == "failure" for part in parts) else "merged"
    return EnsembleResult(first.identity, finished, first.spaces, reason, first.ensemble)
