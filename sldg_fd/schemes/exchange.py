"""The parts of a step that change the charge: damping and forcing, each inside the cells.

They stand between the unitary parts. Inside a solve, a forcing would lose its fine modes, and a
constant damping its exact law.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import exprel

from ..discrete.cell_kernels import CellKernels
from ..discrete.operators import Operators
from ..discrete.sources import Source
from ..support.parallel import largest
from ..support.types import Array
from ..terms import TermValues
from ..terms.density_law import DensityLaw

#: Of γ dt. A faster uniform damping leaves nothing either, and the forcing's factor would overflow.
_FASTEST = 100.0
#: A smaller error in the forcing's variance stays, so that resolved runs keep their digits.
_TOLERATED = 1e-3


class Exchange:
    """Each forcing has the variance of ``forcing_time``. ``out`` may be ``u``.

    ``damped`` has, for each forcing of a step of length ``dt``, the share of the damping after it.
    """

    def __init__(
        self,
        operators: Operators,
        kernels: CellKernels,
        dt: float,
        forcing_time: float,
        damped: tuple[float, ...],
    ) -> None:
        self._operators, self._kernels, self._dt, self._damped = operators, kernels, dt, damped
        self._forcing_time, self._blocks = forcing_time, dict[float, Array]()
        self._given: object = None
        self._source: Source | None = None
        #: Whether the last damping could make the solution infinite.
        self.may_overflow = False
        #: By which the forcing is scaled, so that it balances a uniform damping exactly.
        self.forcing_factor = 1.0

    def _adopt(self, rates: Array) -> None:
        comm = self._operators.comm
        least, most = -largest(comm, -rates), largest(comm, rates)
        self._given, self._rates, self._blocks = rates, rates, {}
        self.may_overflow, self.forcing_factor = least < 0, 1.0
        if least == most and (loss := most * self._dt) > -_FASTEST:
            self._rates = np.minimum(rates, _FASTEST / self._dt)
            applied = np.mean(np.exp(-2 * min(loss, _FASTEST) * np.array(self._damped)))
            if abs((ratio := float(exprel(-2 * loss) / applied)) - 1) > _TOLERATED:
                self.forcing_factor = math.sqrt(ratio)

    def damp(self, values: TermValues, duration: float, u: Array, out: Array) -> Array:
        """The projection of u times ``forms.decay``. Without damping, it is ``u`` itself."""
        if (rates := values.damping) is None:
            return u
        if isinstance(rates, DensityLaw):
            self._kernels.for_law(rates).decay(duration, u, out)
            self.may_overflow = True
            return out
        if rates is not self._given:
            self._adopt(rates)
        if duration not in self._blocks:
            with np.errstate(all="ignore"):  # the check of the charge reports an overflow
                self._blocks[duration] = self._projected(np.exp(-duration * self._rates))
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
        if isinstance(rates := values.damping, np.ndarray) and rates is not self._given:
            self._adopt(rates)
        self._source.add(draws if self.forcing_factor == 1 else self.forcing_factor * draws, u, out)
        return out
