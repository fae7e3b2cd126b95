"""The modes of a whole box. Each is a product of one mode of each axis."""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import aligned_empty
from ..mesh.slabs import Slabs
from ..support.types import Array
from .axis import AxisModes
from .transform import Transform, own_lines


class BoxModes:
    """Functions of an operator that is a sum over the axes. Each rank has a share of the modes.

    If the slabs have one more axis than is given, that one is left alone, and each rank has all
    modes of its own lines.

    Args:
        kept: it marks the products that count, if only some do. The others are projected away.
    """

    def __init__(
        self, axes: Sequence[AxisModes], slabs: Slabs, kept: np.ndarray | None = None
    ) -> None:
        self._axes, self._slabs = axes, slabs
        self._transform = cache(partial(Transform, axes, slabs))
        self._of_a_batch = cache(partial(_OfABatch, self._transform, slabs))
        lines = own_lines(axes, slabs)
        self._own = slice(lines.start * axes[-1].size, lines.stop * axes[-1].size)
        #: The eigenvalue of each of this rank's modes.
        self.values = self.share_of(reduce(np.add.outer, [axis.values.ravel() for axis in axes]))
        self.floor = float(sum(axis.values.min() for axis in axes))
        self.kept = 1.0 if kept is None else self.share_of(kept)

    def share_of(self, of_all: np.ndarray) -> np.ndarray:
        """This rank's part of an array with an index for the modes of each axis."""
        return of_all.ravel()[self._own]

    def exponential(self, factor: complex) -> np.ndarray:
        """exp(factor × ``values``), at the cost of a product for each mode."""
        parts = [np.exp(factor * axis.values.ravel()) for axis in self._axes]
        return self.share_of(reduce(np.multiply.outer, parts))

    def amplitudes(self, u: Array, factors: np.ndarray | None = None) -> np.ndarray:
        """Those of a batch, as (modes, lanes), times any complex factors."""
        way = self._of_a_batch(u.shape[-1])
        amplitudes = way.forward(u)
        if factors is not None:
            way.scale(factors)
        return amplitudes.copy()

    def batch(self, amplitudes: np.ndarray) -> Array:
        """The batch with those amplitudes."""
        lanes = amplitudes.shape[1]
        self._transform(lanes, complex).amplitudes[...] = amplitudes
        self._of_a_batch(lanes).backward(0, None, out := aligned_empty(self._slabs.nodes, 2, lanes))
        return out

    def multiply(
        self,
        factors: np.ndarray,
        u: Array,
        out: Array,
        rest: complex = 0,
        added: Sequence[np.ndarray] = (),
    ) -> None:
        """Multiply the amplitudes of a batch by complex ``factors``, which may differ by lane.

        It adds any further amplitudes, and ``rest`` times u. ``out`` may be u.
        """
        way = self._of_a_batch(u.shape[-1])
        amplitudes = way.forward(u)
        if factors.ndim == 1:
            way.scale(factors)
        else:
            amplitudes *= factors
        for each in added:
            amplitudes += each
        way.backward(rest, u if rest else None, out)

    def filtered(self, factors: np.ndarray, columns: Array) -> Array:
        """The same for one real column or several, and for factors that keep those real."""
        if columns.ndim == 1:
            return self.filtered(factors, columns[:, None])[:, 0]
        kind = float if all(axis.is_real for axis in self._axes) else complex
        transform = self._transform(columns.shape[1], kind)
        self._slabs.in_order(columns.astype(kind, copy=False), transform.nodes)
        transform.forward()
        transform.amplitudes *= factors[:, None]
        transform.backward()
        return self._slabs.as_owned(transform.nodes).real

    def combination(
        self, *functions: Callable[[Array], Array], rest: float = 0.0
    ) -> Callable[..., Array]:
        """As in ``Spectral``. What the modes leave out of the first batch is multiplied by rest."""
        first, *others = (function(self.values) + 0j for function in functions)
        first, *others = (self.kept * each for each in (first - rest, *others))

        def apply(u: Array, *batches: Array) -> Array:
            added = [self.amplitudes(batch, factors) for factors, batch in zip(others, batches)]
            out = aligned_empty(*u.shape)
            self.multiply(first, np.ascontiguousarray(u), out, rest, added)
            return out

        return apply

    def times(self, u: Array) -> Array:
        return self.combination(np.asarray)(u)


class _OfABatch:
    """A transform, with the way from a batch's layout to its nodes and back."""

    def __init__(self, transform: Callable[..., Transform], slabs: Slabs, lanes: int) -> None:
        self._slabs, self._transform = slabs, transform(lanes, complex)
        kernels, count = Kernels("modes.c", slabs.comm, lanes), len(slabs.rows)
        self._kernels = kernels
        nodes, spare = self._transform.nodes, self._transform.spare
        self._fetched = spare[:count].view(float).reshape(count, 2, lanes)
        self._gather = kernels.bound("gather", count, slabs.rows, nodes)
        self._returned = spare[: slabs.nodes] if slabs.moves_nodes else None
        if self._returned is None:
            self._scatter = kernels.bound("scatter", count, slabs.rows, nodes)
        else:
            self._scatter = kernels.bound("scatter", slabs.nodes, None, self._returned)

    def forward(self, u: Array) -> np.ndarray:
        self._gather(self._slabs.fetched(np.ascontiguousarray(u), self._fetched))
        self._transform.forward()
        return self._transform.amplitudes

    def scale(self, factors: np.ndarray) -> None:
        amplitudes = self._transform.amplitudes
        self._kernels.scale(*amplitudes.shape, factors, amplitudes)

    def backward(self, rest: complex, u: Array | None, out: Array) -> None:
        self._transform.backward()
        if self._returned is not None:
            self._slabs.send_back(self._transform.nodes, self._returned)
        self._scatter(rest.real, rest.imag, u, out)
