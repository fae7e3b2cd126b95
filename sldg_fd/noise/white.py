"""Noise that is white in space, as far as the DG space reaches."""

from functools import cached_property

import numpy as np

from ..mesh import spaces
from ..mesh.node_order import node_keys
from ..mesh.quadrature import Quadrature
from ..support.arguments import non_negative_number
from ..support.firedrake_types import FunctionSpace, Mesh
from ..support.types import Array, Indices, Labels
from .base import Noise, Synthesis
from .labelled import scrambled

_GENERIC = 0.5698402909980532  # keeps the round numbers of a mesh away from the edges of bins


class WhiteNoise(Noise):
    """A noise with no correlation in space, down to the scale of the mesh.

    Its modes are an orthonormal basis of the problem's DG space, times √variance.

    Args:
        variance: the charge that it brings to each mode: in a unit of time as a ``forcing``, or
            once as an ``initial_noise``.

    Example:
        >>> wigner = problem.replace(initial_noise=sl.WhiteNoise(0.5))
    """

    def __init__(self, variance: float = 1.0) -> None:
        self._variance = non_negative_number("variance", variance)

    variance = __essentials__ = property(lambda self: self._variance)

    def __repr__(self) -> str:
        return f"WhiteNoise({self.variance!r})"

    def on(self, mesh: Mesh, degree: int) -> Noise:
        return WhiteModes(self.variance, spaces.dg_space(mesh, degree))

    def check(self, quadrature: Quadrature, degree: int) -> None:
        """It suits every mesh."""

    def synthesis(self, quadrature: Quadrature) -> Synthesis:
        raise TypeError("WhiteNoise has modes only inside a Problem.")


class WhiteModes(WhiteNoise):
    """One mode for each node: the nodal basis, made orthonormal by the symmetric root of its mass
    matrix. Unlike other ways, that does not depend on the order of a cell's nodes.
    """

    def __init__(self, variance: float, space: FunctionSpace) -> None:
        super().__init__(variance)
        self.space, self.count = space, int(space.dim())

    @cached_property
    def labels(self) -> Labels:
        """A hash of each node's position, on a grid that is fine beside its cell."""
        mesh, block = self.space.mesh(), spaces.cell_nodes(self.space).shape[1]
        corners = spaces.cell_vertices(mesh)
        offsets = corners - corners.mean(axis=1, keepdims=True)
        thickness = np.linalg.svd(offsets, compute_uv=False)[:, -1]
        spacing = _GENERIC * thickness / (32 * (self.space.ufl_element().degree() + 1) ** 2)
        exponents = np.repeat(np.frexp(spacing)[1], block).astype(np.int64)
        bins = np.floor(np.ldexp(node_keys(self.space), -exponents[:, None]) + _GENERIC)
        labels = scrambled(exponents.view(np.uint64))
        for axis in bins.T:
            labels = scrambled(labels + axis.astype(np.int64).view(np.uint64))
        return labels

    def synthesis(self, quadrature: Quadrature) -> Synthesis:
        return WhiteSum(self, quadrature)

    def is_zero(self, synthesis: Synthesis, quadrature: Quadrature) -> bool:
        return not self.variance

    def table_bytes(self, quadrature: Quadrature) -> int:
        return 16 * spaces.cell_nodes(self.space).size


class WhiteSum:
    def __init__(self, modes: WhiteModes, quadrature: Quadrature) -> None:
        self._modes, self._quadrature = modes, quadrature
        #: √weight times a cell's modes at its points: (distinct cells, points, modes). If the
        #: points are the nodes, each is a cell of its own.
        self.weighted_modes: Array = np.full((1, 1, 1), np.sqrt(modes.variance))
        if quadrature.degree != 2 * modes.space.ufl_element().degree() + 1:
            table = spaces.tabulate(modes.space, quadrature.reference_points)
            weights = quadrature.weights.reshape(-1, len(table), 1)[: quadrature.distinct_cells]
            left, _, right = np.linalg.svd(np.sqrt(weights) * table, full_matrices=False)
            self.weighted_modes = self.weighted_modes * left @ right

    @cached_property
    def _rows(self) -> Indices:
        """Among all modes, in the order of their labels, where this rank's are."""
        labels = self._modes.labels
        everyones = np.concatenate(self._quadrature.mesh.comm.allgather(labels))
        return np.searchsorted(np.sort(everyones), labels)

    def __call__(self, coefficients: Array, out: Array) -> None:
        _, points, block = self.weighted_modes.shape
        ours = coefficients[self._rows].reshape(-1, block, out.shape[1])
        np.matmul(self.weighted_modes, ours, out=out.reshape(-1, points, out.shape[1]))
        out /= np.sqrt(self._quadrature.weights)[:, None]
