"""The parts of a step that change the charge: damping and forcing, each inside the cells.

They stand between the unitary parts. Inside a solve, a forcing would lose its fine modes, and a
constant damping its exact law.
"""

from __future__ import annotations

import numpy as np

from ..discrete.cell_kernels import CellKernels
from ..discrete.operators import Operators
from ..discrete.sources import Source
from ..support.parallel import anywhere
from ..support.types import Array
from ..terms import TermValues
from ..terms.density_law import DensityLaw


class Exchange:
    """Each forcing has the variance of ``forcing_time``. ``out`` may be ``u``."""

    def __init__(self, operators: Operators, kernels: CellKernels, forcing_time: float) -> None:
        self._operators, self._kernels = operators, kernels
        self._forcing_time, self._blocks = forcing_time, dict[float, Array]()
        self._rates: Array | None = None
        self._source: Source | None = None
        #: Whether the last damping could make the solution infinite.
        self.may_overflow = False

    def damp(self, values: TermValues, duration: float, u: Array, out: Array) -> Array:
        """The projection of u times ``forms.decay``. Without damping, it is ``u`` itself."""
        if (rates := values.damping) is None:
            return u
        if isinstance(rates, DensityLaw):
            self._kernels.for_law(rates).decay(duration, u, out)
            self.may_overflow = True
            return out
        if rates is not self._rates:
            self._rates, self._blocks = rates, {}
            self.may_overflow = anywhere(self._operators.comm, (rates < 0).any())
        if duration not in self._blocks:
            with np.errstate(all="ignore"):  # the check of the charge reports an overflow
                self._blocks[duration] = self._projected(np.exp(-duration * rates))
        self._kernels.cell_products(self._blocks[duration], u, None, out)
        return out

    def _projected(self, factors: Array) -> Array:
        identity = np.eye(self._operators.block)[None]
        if len(factors) and (factors == factors[0]).all():
            return np.asarray(factors[0] * identity)
        # The identity is kept apart, so that round-off takes no charge where γ is 0.
        return identity + self._operators.weighted_blocks(factors - 1)

    def force(self, values: TermValues, draws: Array | None, u: Array, out: Array) -> Array:
        if (forcing := values.forcing) is None:
            return u
        assert draws is not None
        if self._source is None or self._source.synthesis is not forcing:
            self._source = Source(forcing, self._forcing_time, self._operators, self._kernels)
        self._source.add(draws, u, out)
        return out
