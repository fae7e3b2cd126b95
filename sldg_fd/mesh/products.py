"""Evaluate a sum of products of 1D functions at points that lie on few lines, axis by axis."""

import math
from collections.abc import Callable, Sequence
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
        for table, coordinates in zip(tables, self._coordinates):
            product = table(coordinates) @ weights.reshape(len(weights), -1)
            weights = np.moveaxis(product.reshape(len(coordinates), *weights.shape[1:]), 0, -1)
        return weights[tuple(self._places)]
