"""Complex draws for additive noise: a pure function of seed, sample, step and a mode's label.

A rank draws only for the labels that it holds, and fast enough for one mode per unknown. Stored
results rely on this stream, so it must never change.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..kernels.compiler import LANES, Kernels, aligned_empty
from ..support.types import Array, Comm, Labels

#: Streams 0 to 3 are those of a path.
INITIAL_STREAM, _STREAMS = 4, 256


def scrambled(words: Labels) -> Labels:
    """The output function of SplitMix64, which is one to one."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


class LabelledDraws:
    """Beyond two samples, the last one is repeated to fill the SIMD lanes."""

    def __init__(self, seed: int, samples: Sequence[int], labels: Labels, comm: Comm) -> None:
        spare = -len(samples) % LANES if len(samples) > 2 else 0
        self.samples = [*samples, *list(samples[-1:]) * spare]
        self._keys = scrambled(
            scrambled(np.array([seed], np.uint64)) + np.array(self.samples, np.uint64)
        )
        self._labels, self._kernels = labels, Kernels("draws.c", comm, len(self.samples))

    def __call__(self, step: int, stream: int) -> Array:
        """N(0, 1) values, with those for the real and the imaginary part of a mode in turn."""
        draws = aligned_empty(2 * len(self._labels), len(self._keys))
        position = int(step) * _STREAMS + stream
        self._kernels.normal_pairs(len(self._labels), self._labels, self._keys, position, draws)
        return draws
