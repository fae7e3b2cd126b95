"""Complex draws for additive noise: a pure function of seed, sample, step and a mode's label.

A rank draws only for the labels that it holds, and fast enough for one mode per unknown. Stored
results rely on this stream, so it must never change.
"""

from collections.abc import Sequence

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import LANES, aligned_empty
from ..support.types import Array, Comm, Labels

#: Streams 0 to 3 are those of a path.
INITIAL_STREAM, _STREAMS = 4, 256


def scrambled(words: Labels) -> Labels:
    """The output function of SplitMix64, which is one to one, and keeps 0."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


class LabelledDraws:
    """Beyond two samples, the last one is repeated to fill the SIMD lanes.

    Another ``key`` gives independent draws.
    """

    def __init__(
        self, seed: int, samples: Sequence[int], labels: Labels, comm: Comm, key: int = 0
    ) -> None:
        spare = -len(samples) % LANES if len(samples) > 2 else 0
        self.samples = [*samples, *list(samples[-1:]) * spare]
        start = scrambled(np.array([seed], np.uint64)) ^ scrambled(np.array([key], np.uint64))
        self._keys = scrambled(start + np.array(self.samples, np.uint64))
        self._shape = 2 * len(labels), len(self._keys)
        kernels = Kernels("draws.c", comm, len(self._keys))
        self._fill = kernels.bound("normal_pairs", len(labels), labels, self._keys)

    def __call__(self, step: int, stream: int) -> Array:
        """N(0, 1) values, with those for the real and the imaginary part of a mode in turn."""
        self._fill(int(step) * _STREAMS + stream, draws := aligned_empty(*self._shape))
        return draws
