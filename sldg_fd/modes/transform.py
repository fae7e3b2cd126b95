"""The transform from the nodes of a box to its modes and back, as two lists of passes.

The ranks of a spread mesh each transform their slab along all axes but the last. Then they exchange
what is left, so that each has some whole lines along that axis, and transform those.
"""

import math
import threading
from collections.abc import Sequence
from functools import partial
from weakref import WeakValueDictionary

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import LANES, aligned_empty
from ..mesh.slabs import Slabs, even_bounds
from ..support.types import Array
from .axis import AxisModes
from .passes import Pass, fourier_passes

# Pairs of work arrays, by thread and size. A run's transforms share one, which goes with the last.
_ROOMS = WeakValueDictionary[tuple[int, int], Array]()


def own_lines(axes: Sequence[AxisModes], slabs: Slabs) -> range:
    """Of the products of modes of all axes but the last, those that this rank has."""
    lines, rank = math.prod(axis.size for axis in axes[:-1]), slabs.comm.rank
    is_shared = len(axes) == len(slabs.shape)
    return range(*even_bounds(lines, slabs.comm)[rank : rank + 2]) if is_shared else range(lines)


class Transform:
    """It works between ``nodes`` and ``amplitudes``, with so many ``columns`` of one ``kind``.

    Those are work arrays, which any transform may overwrite.
    """

    def __init__(self, axes: Sequence[AxisModes], slabs: Slabs, columns: int, kind: type) -> None:
        self._slabs, self._kernels = slabs, Kernels("modes.c", slabs.comm, LANES)
        lines = len(own_lines(axes, slabs))
        rows = max(len(slabs.rows), slabs.nodes, lines * axes[-1].nodes)
        size = -(-rows * columns * np.dtype(kind).itemsize // 64) * 8
        self._room = _ROOMS.setdefault((threading.get_ident(), size), aligned_empty(2, size))
        self._kind, self._turn = kind, 0
        self._forward, self._backward = list[Pass](), list[Pass]()
        #: The other array than ``nodes``, with room for as many rows or for this rank's own.
        self.spare = self._next(rows, columns)
        x = self.nodes = self._next(len(slabs.rows), columns)
        shape, before = [*slabs.shape, columns], 1
        for index, axis in enumerate(axes):
            after = math.prod(shape[index + 1 :])
            if index == len(slabs.shape) - 1 and slabs.comm.size > 1:
                x, before = self._exchanged(x, before, lines, after), lines
            x = self._along(axis, x.reshape(before, axis.nodes, after))
            before *= axis.size
        self.amplitudes = x.reshape(before, after)

    def forward(self) -> None:
        for each in self._forward:
            each()

    def backward(self) -> None:
        """The adjoint of ``forward``."""
        for each in reversed(self._backward):
            each()

    def _next(self, *shape: int) -> np.ndarray:
        """The two work arrays take turns."""
        self._turn = 1 - self._turn
        return self._room[self._turn].view(self._kind)[: math.prod(shape)].reshape(shape)

    def _along(self, axis: AxisModes, x: np.ndarray) -> np.ndarray:
        if (parts := len(axis.blocks)) > 1:
            waves = self._next(*x.shape)
            self._forward += fourier_passes(x, waves, parts, "FFTW_FORWARD")
            self._backward += fourier_passes(waves, x, parts, "FFTW_BACKWARD")
            x = waves
        modes = self._next(len(x), axis.size, x.shape[2])
        self._forward.append(axis.to_modes.product(x, modes, self._kernels))
        self._backward.append(axis.to_nodes.product(modes, x, self._kernels))
        return modes

    def _exchanged(self, slab: np.ndarray, all_lines: int, lines: int, after: int) -> np.ndarray:
        """Give up a piece of all lines along the last axis, for the whole of some."""
        comm, widths = self._slabs.comm, self._slabs.widths
        given = np.diff(even_bounds(all_lines, comm)) * widths[comm.rank] * after
        taken = lines * widths * after
        message, whole = self._next(taken.sum()), self._next(lines, widths.sum(), after)
        self._forward.append(partial(comm.Alltoallv, [slab, given], [message, taken]))
        self._backward.append(partial(comm.Alltoallv, [message, taken], [slab, given]))
        in_lines = np.split(whole, np.cumsum(widths)[:-1], axis=1)
        for piece, place in zip(np.split(message, np.cumsum(taken)[:-1]), in_lines):
            self._forward.append(partial(np.copyto, place, piece.reshape(place.shape)))
            self._backward.append(partial(np.copyto, piece.reshape(place.shape), place))
        return whole
