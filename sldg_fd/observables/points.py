"""Observables that are values at points."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..cells.basis import CellBasis
from ..cells.kernels import CellKernels
from ..equation import TermsOnMesh
from ..mesh import spaces
from ..mesh.locate import cells_holding
from ..support.parallel import total
from ..support.types import Array
from ..terms.base import Probe
from .kinds import BatchMeasurement, BatchObservable, as_vectors, frozen_array, vectors_text


class PointValues(BatchObservable):
    """The complex observable u(x), for each of some points. Between cells it is their mean.

    Args:
        points: one row of coordinates for each point. In 1D a flat list will do.

    Example:
        >>> wanted = {"mine": sl.PointValues([[0, 0], [1, 0]])}
        >>> result = sl.run_ensemble(problem, 0.01, 0.05, samples=4, observables=wanted)
    """

    def __init__(self, points: ArrayLike) -> None:
        self._points = frozen_array("points", points)
        self.size = 2 * self._points.size

    points = __essentials__ = property(lambda self: self._points)

    def check(self, label: str, equation: TermsOnMesh) -> None:
        cells_holding(label, equation.mesh, as_vectors(label, self.points, equation.dimension)[0])

    def measure_for(self, equation: TermsOnMesh, kernels: CellKernels) -> BatchMeasurement:
        points, chosen = as_vectors("PointValues", self.points, equation.dimension)
        values = _values_at(points, equation, kernels.basis)
        return lambda u: values(u)[chosen]

    def fingerprint(self, equation: TermsOnMesh, probe: Probe) -> str:
        return vectors_text("values", self.points)


class Coherence(PointValues):
    """The complex observable u(x) conj(u(origin)), for each of some points x.

    Args:
        points: one row of coordinates for each point. In 1D a flat list will do.
        origin: the point that they are compared with.

    Example:
        >>> wanted = {"mine": sl.Coherence([[1, 0]], origin=[0, 0])}
        >>> result = sl.run_ensemble(problem, 0.01, 0.05, samples=4, observables=wanted)
    """

    def __init__(self, points: ArrayLike, origin: ArrayLike) -> None:
        super().__init__(points)
        self._origin = frozen_array("origin", origin)

    origin = property(lambda self: self._origin)
    __essentials__ = property(lambda self: (self.points, self.origin))

    def check(self, label: str, equation: TermsOnMesh) -> None:
        super().check(label, equation)
        if self.origin.size != equation.dimension:
            raise ValueError(
                f"{label} needs one point of {equation.dimension}D space as its origin."
            )
        cells_holding(label, equation.mesh, self.origin.reshape(1, -1))

    def measure_for(self, equation: TermsOnMesh, kernels: CellKernels) -> BatchMeasurement:
        points, chosen = as_vectors("Coherence", self.points, equation.dimension)
        values = _values_at(np.vstack([points, self.origin.ravel()]), equation, kernels.basis)

        def measure(u: Array) -> np.ndarray:
            found = values(u)
            return np.asarray((found[:-1] * found[-1].conj())[chosen])

        return measure

    def fingerprint(self, equation: TermsOnMesh, probe: Probe) -> str:
        return vectors_text("coherence", self.points, self.origin)


def _values_at(points: Array, equation: TermsOnMesh, basis: CellBasis) -> BatchMeasurement:
    found = cells_holding("A point", equation.mesh, points)
    block, comm = basis.block, basis.comm
    table = (
        spaces.tabulate(equation.function_space, found.reference)
        if len(found.cells)
        else np.zeros((0, 1))
    )
    columns = (found.cells[:, None] * block + np.arange(block)).ravel()
    entries = (table * found.shares[:, None]).ravel(), (np.repeat(found.points, block), columns)
    matrix = basis.on_nodal_values(sp.csr_array(entries, (len(points), basis.size)))

    def measure(u: Array) -> np.ndarray:
        lanes = u.shape[-1]
        parts = total(comm, matrix @ u.reshape(len(u), 2 * lanes))
        return parts[:, :lanes] + 1j * parts[:, lanes:]

    return measure
