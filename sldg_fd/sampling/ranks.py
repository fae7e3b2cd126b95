"""The ranks that share an ensemble, and how they keep each other informed."""

from __future__ import annotations

import gc
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI
from tqdm.auto import tqdm

from ..support.firedrake_types import Ensemble, Mesh
from ..support.parallel import (
    anywhere,
    guarded,
    merged,
    raise_everywhere,
    same_ranks,
    shared_errors,
    total,
)
from ..support.types import Array, Comm

T = TypeVar("T")

_REPORT_SECONDS = 0.1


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
        # Half the ensemble away, a member is likely on another node, with another speed.
        self.partner, self.helper = (
            (self.member + side * (self.members // 2)) % self.members for side in (1, -1)
        )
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

    def progress_bar(
        self, enabled: bool | None, label: str, length: float, done: float = 0
    ) -> tqdm:
        """A bar on one rank; by default only in a terminal or a notebook."""
        if enabled is None:
            enabled = sys.stderr.isatty() or "ipykernel" in sys.modules
        return tqdm(
            desc=label,
            total=length,
            initial=done,
            disable=not enabled or self.world.rank != 0,
            bar_format="{l_bar}{bar}| {n:.0f}/{total:.0f} samples [{elapsed}<{remaining}]",
        )

    def work(
        self,
        step: Callable[[], bool],
        report: Callable[[], list[float]],
        on_error: Callable[[Exception], object] = bool,
    ) -> Iterator[Array]:
        """Let each member ``step`` until that gives False; yield sums of ``report`` over leaders.

        All ranks see the same sequence of sums, each time between two steps, so they can act
        on one together. Members do not wait for each other to exchange them. An error that
        ``step`` raises on the ranks of one member is raised on all, after ``on_error``.
        """
        failure, busy, request, posted = None, True, None, 0.0
        while True:
            if busy:
                try:
                    busy = step()
                except Exception as error:
                    failure, busy = error, False
            ready = self.members == 1
            posts = request is None and (not busy or time.monotonic() > posted + _REPORT_SECONDS)
            # The ranks of a mesh report together, and their clocks differ.
            if ready or posts or self.space.size > 1:
                status = np.array([busy, failure is not None, *report()], dtype=float)
            if not ready and self.is_leader:
                if posts:
                    sent, sums, posted = status, np.empty_like(status), time.monotonic()
                    request = self.across.Iallreduce(sent, sums)
                if request is not None and (request.Test() if busy else request.Wait()):
                    ready, status, request = True, sums, None
            if self.space.size > 1:
                ready, *rest = total(self.space, np.append(ready, status) * self.is_leader)
                status = np.array(rest)
            if ready:
                if status[1]:
                    try:
                        raise_everywhere(self.world, failure)
                    except Exception as error:
                        on_error(error)
                        raise
                yield status[2:]
                if not status[0]:
                    return


def ensemble_of(comm: Comm) -> Ensemble | None:
    """The Ensemble that made ``comm`` for one member. Only the Ensemble knows, so search for it."""
    if comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        return None
    ensembles = (item for item in gc.get_objects() if issubclass(type(item), fd.Ensemble))
    return next((found for found in ensembles if getattr(found, "comm", None) == comm), None)
