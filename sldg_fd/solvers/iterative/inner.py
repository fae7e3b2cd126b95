"""The preconditioner of the iterative solver: several cheap cycles for each step of the KSP.

The cycles run in single precision, on half the bytes and with no Krylov vectors. Each call
gains up to six digits, and the flexible KSP outside restores full accuracy.
"""

import math
from collections.abc import Callable

import numpy as np

from ...support.parallel import total
from ...support.types import Array, Comm
from .relax import Format, Level

# Cycles that gain less than this are better left to the Krylov method.
_SLOWEST_RATE = 0.7


class InnerIteration:
    """Cycles of ``level``, whose matrix has norm ``norm`` and includes the blocks ``typical``."""

    def __init__(
        self, level: Level, typical: Array, block: int, form: Format, comm: Comm, norm: float
    ) -> None:
        self._level, self._typical, self._comm = level, typical.ravel(), comm
        #: The smallest relative residual that this precision can reach.
        self._floor = float(np.clip(np.finfo(form.real).eps * (1 + norm / 4), 1e-7, 0.01))
        self._kernels, size = form.kernels(comm, block), level.operator.size
        self._rhs, self._x = form.zeros(size), form.zeros(size)
        # With a spare row, since the kernel's loads reach past the entries that they need.
        self._blocks = form.zeros(typical.size // 2 + 2)
        #: The cycles since ``prepare``.
        self.cycles = 0
        #: Whether each cycle is left to the Krylov method: in all solves, and in this one.
        self.one_by_one = self.stalled = False

    def prepare(self, blocks: Array | None) -> None:
        """For a solve. None keeps the blocks of the last one."""
        if blocks is not None:
            self._kernels.pack_blocks(len(self._typical), blocks, self._typical, self._blocks)
        self.cycles, self.stalled = 0, self.one_by_one

    def apply(self, aim: float, residual: Callable[[], float], x: Array, y: Array) -> None:
        """Approximate y = A⁻¹x for a unit vector x, while the KSP takes its residual to ``aim``."""
        self._kernels.pack(len(x), x, self._rhs)
        if not self.stalled:
            self.stalled = not self._converge(aim / residual())
        if self.stalled:
            # The noise may be strong. One cycle without it cannot diverge.
            self._cycle(None, first=True)
        self._kernels.unpack(len(x), self._x, y)

    def _cycle(self, blocks: np.ndarray | None, first: bool) -> None:
        self._level.cycle(blocks, self._rhs, self._x, first)
        self.cycles += 1

    def _converge(self, reduction: float) -> bool:
        """Cycle towards this call's share of ``reduction``; False if that leads nowhere."""
        calls = max(1, math.ceil(math.log(max(reduction, 1e-300)) / math.log(self._floor)))
        goal, level, norms = 0.5 * reduction ** (1 / calls), self._level, [1.0]
        while True:
            self._cycle(self._blocks, first=len(norms) == 1)
            if len(norms) > 2 and norms[-1] ** 2 / norms[-2] < goal:
                return True  # spares the residual that would confirm it
            squares = level.operator.residual(self._blocks, self._x, self._rhs, level.work)
            norms.append(math.sqrt(total(self._comm, squares)))
            # The first cycle may raise the residual of a smooth error while it removes it.
            if norms[-1] < goal or (len(norms) > 2 and not norms[-1] < _SLOWEST_RATE * norms[-2]):
                return norms[-1] < max(goal, _SLOWEST_RATE ** (len(norms) - 1))
