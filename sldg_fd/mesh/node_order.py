"""Move nodal values between ranks and one array that does not depend on the partition.

Numberings change with the partition, even inside a cell, so nodes are known by position.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..support.firedrake_types import Space
from ..support.parallel import shared_errors
from ..support.types import Array, Indices
from . import spaces


def node_keys(space: Space) -> Array:
    """Each owned node, moved halfway to its cell's centre so that no two coincide."""
    mesh = space.mesh()
    nodes = spaces.physical_points(mesh, spaces.reference_nodes(space))
    centres = spaces.cell_vertices(mesh).mean(axis=1, keepdims=True)
    return ((nodes + centres) / 2).reshape(-1, spaces.dimension(mesh))


class NodeOrder:
    """One order of all nodes of a space, known to rank 0 of the mesh.

    ``keys`` are the ``node_keys`` in that order. By default the ranks follow each other.
    """

    def __init__(self, space: Space) -> None:
        self._comm = space.mesh().comm
        parts = self._comm.gather(node_keys(space))
        self._splits = np.cumsum([len(part) for part in parts or []])[:-1]
        self._own = self.keys = np.concatenate(parts) if parts else np.empty((0, 0))
        self._places: Indices | None = None

    def adopt(self, keys: Array | None) -> NodeOrder:
        """Use the order of ``keys``, which only rank 0 needs to hold."""
        with shared_errors(self._comm):
            if self._comm.rank == 0 and keys is not None:
                self._places, self.keys = _match(self._own, keys), keys
        return self

    def collect(self, local: Array) -> Array:
        """The whole array on rank 0, and an empty one elsewhere. Nodes are on the first axis."""
        parts = self._comm.gather(local) if self._comm.size > 1 else [local]
        if not parts:
            return local[:0]
        whole = np.concatenate(parts)
        if self._places is not None:
            whole[self._places] = whole.copy()
        return whole

    def distribute(self, whole: Array | None) -> Array:
        """The inverse of ``collect``."""
        parts = None
        if self._comm.rank == 0 and whole is not None:
            parts = np.split(whole if self._places is None else whole[self._places], self._splits)
        return np.asarray(parts[0] if parts and self._comm.size == 1 else self._comm.scatter(parts))


def _match(own: Array, keys: Array) -> Indices | None:
    """The row of ``keys`` at each row of ``own``, or None if they are in one order already."""
    if np.array_equal(own, keys):
        return None
    if own.shape == keys.shape:
        extent = np.ptp(keys, axis=0) + 1e-4 * np.abs(keys).max()
        distances, places = KDTree(keys / extent).query(own / extent)
        if distances.max() < 1e-9 and len(np.unique(places)) == len(places):
            return np.asarray(places)
    raise ValueError("The stored fields belong to another mesh or degree; use the same ones.")
