"""Evaluate a sum of products of 1D functions at points that lie on few lines, axis by axis."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..support.types import Array, Indices


class ProductPoints:
    """Points as a part of the product of their distinct coordinates."""

    def __init__(self, points: Array) -> None:
        self._coordinates, self._places = list[Array](), list[Indices]()
        for along in points.T:
            keys = np.round(along / (np.abs(along).max(initial=0.0) or 1.0), 13)
            _, first, places = np.unique(keys, return_index=True, return_inverse=True)
            self._coordinates.append(along[first])
            self._places.append(places)
        #: That of the whole product.
        self.size = math.prod(map(len, self._coordinates))

    def values(self, weights: np.ndarray, tables: Sequence[Callable[[Array], Any]]) -> np.ndarray:
        """Each axis has a function from coordinates to a matrix (coordinates, its functions)."""
        matrices = (table(along) for table, along in zip(tables, self._coordinates))
        return along_axes(matrices, weights)[tuple(self._places)]


def along_axes(matrices: Iterable[Any], values: np.ndarray) -> np.ndarray:
    """Apply a matrix along each of the first axes. Any further axes end up in front of those."""
    for matrix in matrices:
        rest = values.shape[1:]
        product = matrix @ values.reshape(len(values), math.prod(rest))
        values = np.moveaxis(product.reshape(matrix.shape[0], *rest), 0, -1)
    return values


def summed_over_axes(parts: Iterable[Array], places: Iterable[Indices]) -> Array:
    """A sum of functions of one coordinate each, at points with those ``places`` on the axes."""
    return np.sum([part[at] for part, at in zip(parts, places)], axis=0)
