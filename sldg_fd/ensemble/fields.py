"""The statistics of the fields: as Functions, in a result file, and in a pickle."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..mesh import spaces
from ..mesh.node_order import NodeOrder
from ..statistics.moments import Moments
from ..storage.result_file import read_result, write_result
from ..support.firedrake_types import Function, Mesh, Space
from ..support.parallel import same_ranks
from ..support.types import Comm, PathLike, Tree
from .finished import FIELD_SPACES

_STATISTICS = ("mean", "variance")


@dataclass(frozen=True)
class Fields:
    #: The "solution" space and the "density" space.
    spaces: dict[str, Space]
    #: By field, on this rank's nodes: (nodes, field times).
    moments: dict[str, Moments]

    @property
    def mesh(self) -> Mesh:
        return self.spaces["solution"].mesh()

    def function(self, name: str, statistic: str, slot: int) -> Function:
        moments = self.moments[name].map(lambda array: array[:, slot])
        space = self.spaces[FIELD_SPACES[name]]
        return spaces.nodal_function(space, getattr(moments, statistic), f"{statistic}_{name}")

    def stored_functions(self) -> Iterator[list[Function]]:
        for slot in range(self.moments["real"].mean.shape[1]):
            yield [self.function(name, s, slot) for name in FIELD_SPACES for s in _STATISTICS]

    def node_orders(self) -> dict[str, NodeOrder]:
        return {name: NodeOrder(space) for name, space in self.spaces.items()}

    def moved_to(self, others: dict[str, Space]) -> Fields:
        """On other spaces, over the same mesh in any partition."""
        if self.mesh is others["solution"].mesh():
            return self
        if not same_ranks(self.mesh.comm, others["solution"].mesh().comm):
            raise ValueError(
                "The meshes are on different communicators; load all with the same comm."
            )
        theirs = self.node_orders()
        ours = {name: NodeOrder(space).adopt(theirs[name].keys) for name, space in others.items()}
        moments = {
            name: self.moments[name].map(theirs[space].collect).map(ours[space].distribute)
            for name, space in FIELD_SPACES.items()
        }
        return Fields(others, moments)


def read_fields(path: PathLike, comm: Comm) -> tuple[Tree, Fields]:
    """A result file's tree, and its fields on the stored mesh."""
    names = {name: [f"{statistic}_{name}" for statistic in _STATISTICS] for name in FIELD_SPACES}
    tree, functions = read_result(path, [n for pair in names.values() for n in pair], comm)
    moments, found = {}, {}
    for name, pair in names.items():
        mean, variance = (
            np.stack([spaces.nodal_values(f).ravel() for f in functions[n]], axis=1) for n in pair
        )
        moments[name] = Moments.from_variance(tree["samples"], mean, variance)
        found[FIELD_SPACES[name]] = functions[pair[0]][0].function_space()
    return tree, Fields(found, moments)


@dataclass(frozen=True)
class PackedFields:
    """Fields and their mesh as the bytes of a file, since Firedrake's objects cannot be pickled."""

    #: None for a mesh on several ranks: pickling is no collective call, so it cannot gather one.
    image: bytes | None

    @classmethod
    def of(cls, fields: Fields) -> PackedFields:
        if fields.mesh.comm.size > 1:
            return cls(None)
        real = fields.moments["real"]
        tree = {"samples": real.count, "field_times": np.zeros(real.mean.shape[1])}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fields.h5")
            write_result(path, tree, fields.mesh, fields.stored_functions(), fields.mesh.comm)
            return cls(path.read_bytes())

    def __reduce__(self) -> tuple[type, tuple[bytes | None]]:
        return PackedFields, (self.image,)

    @cached_property
    def unpacked(self) -> Fields:
        """Not done on arrival, which may be in a pool's own thread, where MPI must not be used."""
        if self.image is None:
            raise ValueError(
                "This result was pickled from a mesh on several ranks, so it has its observables "
                "but not its fields. Use save and load_result to move those."
            )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fields.h5")
            path.write_bytes(self.image)
            return read_fields(path, MPI.COMM_SELF)[1]
