"""The ranks that share an ensemble."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import firedrake as fd
from mpi4py import MPI

from ..support.firedrake_types import Ensemble, Mesh
from ..support.parallel import (
    anywhere,
    guarded,
    merged,
    same_ranks,
    shared_errors,
)

T = TypeVar("T")


class Ranks:
    """``world`` is all ranks, ``space`` those of one member, and ``across`` one of each member."""

    def __init__(self, meshes: list[Mesh], ensemble: Ensemble | None) -> None:
        if ensemble is None:
            self.world = self.space = meshes[0].comm
            self.across = MPI.COMM_SELF
        elif isinstance(ensemble, fd.Ensemble):
            self.world, self.space = ensemble.global_comm, ensemble.comm
            self.across = ensemble.ensemble_comm
        else:
            raise TypeError(
                f"ensemble must be a firedrake.Ensemble, not {type(ensemble).__name__}; pass "
                "Ensemble(COMM_WORLD, ranks_per_member)."
            )
        # An Ensemble frees its communicators when the last reference to it goes.
        self.ensemble = ensemble
        for mesh in meshes:
            self.check(mesh)
        self.member, self.members = self.across.rank, self.across.size
        self.is_leader = self.space.rank == 0

    def check(self, mesh: Mesh) -> None:
        if anywhere(self.world, not same_ranks(mesh.comm, self.space)):
            raise ValueError(
                "A mesh is on the wrong communicator. With an ensemble, build every mesh with "
                "comm=ensemble.comm; without one, build all on the same communicator."
            )

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """Run a block that communicates only inside members; its error is raised on all ranks."""
        with shared_errors(self.world), guarded(self.space):
            yield

    def combine(self, value: T, merge: Callable[[T, T], T]) -> T:
        """Merge one value from each member, in a tree, and give the result to all."""
        return merged(self.across, value, merge)
