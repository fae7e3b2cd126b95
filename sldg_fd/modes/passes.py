"""The passes over an array of which a transform is made. Each is prepared for its two arrays.

Those have three indices, and a pass acts on the middle one.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pyfftw

from ..kernels.compiler import Kernels
from ..kernels.layout import LANES, aligned_zeros

Pass: TypeAlias = Callable[[], object]

#: The numbers in a strip that the cache holds. FFTW is up to ten times slower on a wider one.
_STRIP = 2**15


def fourier_passes(x: np.ndarray, out: np.ndarray, parts: int, direction: str) -> list[Pass]:
    """The discrete Fourier transform over so many equal parts of the middle index."""
    shape = len(x), parts, x.shape[1] // parts * x.shape[2]
    x, out, width = x.reshape(shape), out.reshape(shape), LANES * max(_STRIP // parts // LANES, 2)
    strips = [np.s_[..., at : at + width] for at in range(0, shape[2], width)] if len(x) else []
    # A plan that FFTW chose by timing would change the last digits from one run to the next.
    flags = "FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"
    return [pyfftw.FFTW(x[s], out[s], (1,), direction, flags).execute for s in strips]


class Blocks:
    """A block-diagonal matrix."""

    def __init__(self, blocks: np.ndarray) -> None:
        self._blocks = np.ascontiguousarray(blocks)

    def product(self, x: np.ndarray, out: np.ndarray, kernels: Kernels) -> Pass:
        (count, rows, columns), (before, _, after) = self._blocks.shape, x.shape
        if count > 1 and after not in (2, 3):
            sizes = before * count, count, rows, columns, self._by_columns.shape[2], after
            return kernels.bound("block_products", *sizes, self._by_columns, x, out)
        if after == 1 and before > 1:
            return partial(np.matmul, x[..., 0], self._blocks[0].T.astype(x.dtype), out[..., 0])
        # A real matrix takes the real and the imaginary parts as columns of their own.
        x, out = x.view(self._blocks.dtype), out.view(self._blocks.dtype)
        x, out = (a.reshape(before, count, n, a.shape[2]) for a, n in [(x, columns), (out, rows)])
        return partial(np.matmul, self._blocks, x, out)

    @cached_property
    def _by_columns(self) -> np.ndarray:
        """As ``block_products`` takes them: each column fills whole registers."""
        count, rows, columns = self._blocks.shape
        padded = aligned_zeros(count, columns, 2 * rows + -2 * rows % LANES).view(complex)
        padded[..., :rows] = self._blocks.swapaxes(1, 2)
        return padded
