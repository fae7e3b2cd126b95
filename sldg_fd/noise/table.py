"""The product of a table of modes with the coefficients of a batch."""

from collections.abc import Callable

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import aligned_empty
from ..support.types import Array, Comm


class Table:
    def __init__(self, values: Array, comm: Comm) -> None:
        self._values, self._comm = np.ascontiguousarray(values), comm
        self._products = dict[int, Callable[..., None]]()

    def multiply(self, x: Array, start: Array | None, out: Array) -> None:
        """out = start + table x, for x of shape (columns, samples). ``out`` may be ``start``."""
        width = x.shape[1]
        if width not in self._products:
            first = *self._values.shape, self._values, aligned_empty(*x.shape)
            self._products[width] = Kernels("table.c", self._comm, width).bound(
                "table_product", *first
            )
        self._products[width](np.ascontiguousarray(x), start, out)
