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
    """A call damps for ``damping_time``, or forces for ``forcing_time``. ``out`` may be ``u``."""

    def __init__(
        self, operators: Operators, kernels: CellKernels, damping_time: float, forcing_time: float
    ) -> None:
        self._operators, self._kernels = operators, kernels
        self._damping_time, self._forcing_time = damping_time, forcing_time
        self._rates: Array | None = None
        self._source: Source | None = None
        #: Whether the last damping could make the solution infinite.
        self.may_overflow = False

    def damp(self, values: TermValues, u: Array, out: Array) -> Array:
        """The projection of u times ``forms.decay``. Without damping, it is ``u`` itself."""
        if (rates := values.damping) is None:
            return u
        if isinstance(rates, DensityLaw):
            self._kernels.for_law(rates).decay(self._damping_time, u, out)
            self.may_overflow = True
            return out
        if rates is not self._rates:
            with np.errstate(all="ignore"):  # the check of the charge reports an overflow
                factors = np.exp(-self._damping_time * rates)
                # The identity is kept apart, so that round-off takes no charge where γ is 0.
                blocks = self._operators.weighted_blocks(factors - 1)
            self._rates, self._blocks = rates, blocks + np.eye(self._operators.block)
            self.may_overflow = anywhere(self._operators.comm, (rates < 0).any())
            if len(factors) and not np.ptp(rates):
                self._blocks = factors[0] * np.eye(self._operators.block)[None]
        self._kernels.cell_products(self._blocks, u, None, out)
        return out

    def force(self, values: TermValues, draws: Array | None, u: Array, out: Array) -> Array:
        if (forcing := values.forcing) is None:
            return u
        assert draws is not None
        if self._source is None or self._source.synthesis is not forcing:
            self._source = Source(forcing, self._forcing_time, self._operators, self._kernels)
        self._source.add(draws, u, out)
        return out
