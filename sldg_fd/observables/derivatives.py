"""This rank's share of integrals of a batch's derivatives: by assembled matrices, or by axes."""

from functools import cached_property, partial

import numpy as np

from ..cells.kernels import CellKernels
from ..mesh import spaces
from ..space import Discretisation
from ..space.axes import AxisKinetic
from ..space.line_maps import line_sums
from ..space.sparse import BatchMatrix, SquaredNorm
from ..support.firedrake_types import Mat
from ..support.types import Array


class AssembledDerivatives:
    def __init__(self, discrete: Discretisation, kernels: CellKernels) -> None:
        self._kinetic, self._kernels = discrete.kinetic, kernels
        # In 1D, a cell's gradient reads one trace of one neighbour.
        is_line = spaces.dimension(discrete.basis.space.mesh()) == 1
        self._run = discrete.basis.block if is_line and discrete.hard_walls is None else 1

    def _batched(self, matrix: Mat) -> BatchMatrix:
        make = partial(BatchMatrix, matrix, 1, self._kernels.layout)
        return self._kernels.kept(self._kinetic, id(matrix), make)

    def _norm(self, matrix: Mat) -> SquaredNorm:
        make = partial(SquaredNorm, matrix, self._run, self._kernels.layout)
        return self._kernels.kept(self._kinetic, (id(matrix), "norm"), make)

    def squares(self, u: Array, weighted: bool) -> Array:
        """∫|∇u|² with any penalty, ``weighted`` by |a| or not. Sums of squares cannot cancel."""
        roots, penalty, sign = self._kinetic.squares if weighted else self._kinetic.gradient
        result = np.zeros(self._kernels.lanes)
        for root in roots:
            self._norm(root).add(u, result)
        if penalty is not None:
            result += sign * self._batched(penalty).products(u)[1]
        return result

    def momentum(self, u: Array) -> Array:
        return np.array([self._batched(d).products(u)[2] for d in self._kinetic.gradient.roots])


class AxisDerivatives:
    """The same on a box."""

    def __init__(self, kinetic: AxisKinetic, lanes: int) -> None:
        self._kinetic, self._lanes = kinetic, lanes

    @cached_property
    def _squares(self) -> list:
        return [
            line_sums(*axis, self._lanes) for axis in zip(self._kinetic.lines, self._kinetic.roots)
        ]

    @cached_property
    def _momenta(self) -> list:
        axes = zip(self._kinetic.lines, self._kinetic.matrices)
        return [line_sums(lines, m.derivative, self._lanes, crossed=True) for lines, m in axes]

    def squares(self, u: Array, weighted: bool) -> Array:
        return np.asarray(self._kinetic.sizes**weighted @ [each(u) for each in self._squares])

    def momentum(self, u: Array) -> Array:
        return np.array([each(u) for each in self._momenta])
