"""The statistics of the fields: as Functions, in a result file, and in a pickle."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...cells.densities import Densities
from ...expressions.data import computed
from ...mesh import spaces
from ...mesh.node_order import NodeTransfer, SharedOrder, node_keys
from ...run.paused import PausedBatch, read_batches, state_name, stored_batches
from ...statistics.moments import Moments
from ...storage.result_file import read_result, write_result
from ...storage.spread import NodeReader, spread_keys
from ...support.firedrake_types import Function, FunctionSpace, Mesh
from ...support.parallel import same_ranks, shared_errors, total
from ...support.types import Comm, Indices, PathLike, Tree
from .sums import FieldSums, field_names, fields_of, space_of

_STATISTICS = ("mean", "variance")


@dataclass(frozen=True)
class Fields:
    #: The "solution" space and the "density" space.
    spaces: dict[str, FunctionSpace]
    moments: FieldSums
    #: With ``keep_states``: this member's share of the samples.
    final_states: tuple[PausedBatch, ...] = ()
    #: Kept samples that have not reached a later end, but count at the field times before a slot:
    #: rows of (seed, sample, that slot).
    ahead: Indices = field(default_factory=lambda: np.zeros((0, 3), np.int64))

    @property
    def mesh(self) -> Mesh:
        return self.spaces["solution"].mesh()

    @property
    def slots(self) -> int:
        return sum(name == "density" for name, _ in self.moments)

    @property
    def components(self) -> int:
        """0 without a system."""
        return sum(name.startswith("real_") and not slot for name, slot in self.moments)

    def of_component(self, index: int) -> Fields:
        moments = {
            (name, slot): self.moments[f"{name}_{index}", slot]
            for name in field_names(0)
            for slot in range(self.slots)
        }
        own = itemgetter(np.s_[..., 2 * index : 2 * index + 2, :])
        states = tuple(batch.moved(own) for batch in self.final_states)
        return replace(self, moments=moments, final_states=states)

    @property
    def has_gaps(self) -> bool:
        return bool(len(self.ahead))

    def function(self, name: str, statistic: str, slot: int) -> Function:
        """NaN where the moments are over other samples than the finished ones."""
        slot = range(self.slots)[slot]
        function = self._as_held(name, statistic, slot)
        if (self.ahead[:, 2] > slot).any():
            function.dat.data_wo[:] = np.nan
        return computed(function)

    def _as_held(self, name: str, statistic: str, slot: int) -> Function:
        values, space = getattr(self.moments[name, slot], statistic), space_of(name)
        return spaces.nodal_function(self.spaces[space], values, f"{statistic}_{name}")

    def final_state(self, seed: int, sample: int, across: Comm) -> tuple[Function, Function]:
        """Of one component. On all members, from the one that holds it."""
        space, values = self.spaces["solution"], None
        for batch in self.final_states:
            if batch.seed == seed and sample in batch.samples:
                values = batch.nodal[state_name(0)][..., batch.samples.index(sample)]
        if len(set(across.allgather((seed, sample)))) > 1:
            raise ValueError("The members asked for different states; ask for one on all ranks.")
        if across.size > 1:
            order = SharedOrder(space, across)
            own = np.zeros((order.rows, 2)) if values is None else order.to_shared(values)
            values = order.to_own(total(across, own))
        if values is None:
            raise ValueError(
                "This result was pickled from an ensemble, so it does not have the states. Use "
                "save and load_result to move those."
            )
        real, imag = (
            spaces.nodal_function(space, *part) for part in zip(values.T, ("real", "imag"))
        )
        return computed(real), computed(imag)

    def write(self, path: PathLike, tree: Tree, comm: Comm, across: Comm) -> None:
        """All members hold the same moments, so the first one writes those."""
        order = SharedOrder(self.spaces["solution"], across)
        headers, spreads = stored_batches("final_states", self.final_states, lambda name: order)
        if spreads:
            spreads["node_keys/solution"] = spread_keys(order)
        tree = tree | {"final_states": headers, "ahead": self.ahead}
        tree |= {"components": self.components} if self.components else {}
        tree["holds_only_waves"] = all(each.count == 1 for each in self.moments.values())
        held = _held_in(tree)
        functions = ([self._as_held(*each, slot) for each in held] for slot in range(self.slots))
        size = 8 * self.slots * sum(self.spaces[space_of(name)].dim() for name, _ in held)
        write_result(path, tree, self.mesh, None if across.rank else functions, size, spreads, comm)

    def moved_to(self, others: dict[str, FunctionSpace]) -> Fields:
        """On other spaces, over the same mesh in any partition."""
        if self.mesh is others["solution"].mesh():
            return self
        if not same_ranks(self.mesh.comm, others["solution"].mesh().comm):
            raise ValueError(
                "The meshes are on different communicators; load all with the same comm."
            )
        moves = {
            name: NodeTransfer(node_keys(self.spaces[name]), node_keys(space), self.mesh.comm)
            for name, space in others.items()
        }
        moments = {key: m.map(moves[space_of(key[0])]) for key, m in self.moments.items()}
        states = tuple(batch.moved(moves["solution"]) for batch in self.final_states)
        return Fields(others, moments, states, self.ahead)


def _held_in(tree: Tree) -> list[tuple[str, str]]:
    """The fields and statistics in a file. Of one sample, the wave alone says all."""
    names = field_names(tree.get("components", 0))
    if tree.get("holds_only_waves"):
        return [(name, "mean") for name in names if space_of(name) == "solution"]
    return [(name, statistic) for name in names for statistic in _STATISTICS]


def read_fields(path: PathLike, comm: Comm, across: Comm) -> tuple[Tree, Fields]:
    """A result file's tree, and its fields on the stored mesh."""

    def labels(tree: Tree) -> list[str]:
        return [f"{statistic}_{name}" for name, statistic in _held_in(tree)]

    tree, functions = read_result(path, labels, comm)
    components, moments, states = tree.get("components", 0), FieldSums(), []
    names = field_names(components)
    space = functions[f"mean_{names[bool(components)]}"][0].function_space()
    density = Densities(space)
    for slot in range(len(tree["field_times"])):
        values = [spaces.nodal_values(functions[label][slot]).ravel() for label in labels(tree)]
        if tree.get("holds_only_waves"):
            fields = fields_of(np.transpose(values)[..., None], density, components)
            own = [Moments(1, each.ravel(), np.zeros(len(each))) for each in fields]
        else:
            count = tree["samples"] + int((tree["ahead"][:, 2] > slot).sum())
            own = [Moments.from_variance(count, *pair) for pair in zip(values[::2], values[1::2])]
        moments |= {(name, slot): each for name, each in zip(names, own)}
    found = {"solution": space, "density": density.space}
    if tree["final_states"]:
        with shared_errors(across):
            read = NodeReader(path, tree["node_keys"]["solution"], found["solution"])
            states = read_batches(tree["final_states"], lambda name: read, across.rank, across.size)
    return tree, Fields(found, moments, tuple(states), tree["ahead"])


@dataclass(frozen=True)
class PackedFields:
    """Fields and their mesh as the bytes of a file, since Firedrake's objects cannot be pickled."""

    #: None for a mesh on several ranks: pickling is no collective call, so it cannot gather one.
    image: bytes | None

    @classmethod
    def of(cls, fields: Fields, across: Comm) -> PackedFields:
        if fields.mesh.comm.size > 1:
            return cls(None)
        finished = fields.moments["density", fields.slots - 1].count
        tree = {"samples": finished, "field_times": np.zeros(fields.slots)}
        if across.size > 1:
            fields = replace(fields, final_states=())
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fields.h5")
            fields.write(path, tree, fields.mesh.comm, MPI.COMM_SELF)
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
            return read_fields(path, MPI.COMM_SELF, MPI.COMM_SELF)[1]
