"""The Brownian draws: a pure function of seed, sample, step and mode.

Stored results and checkpoints rely on this stream, so it must never change. It takes raw
Philox bits through the inverse normal distribution, because NumPy keeps its bit streams
stable between versions, but not its normal variates.
"""

import math
import secrets
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import erfc, ndtri

from ..errors import warn_accuracy
from ..support.arguments import is_infinity, positive_number, whole_number
from ..support.limits import MOST_MODES, check_count
from ..support.parallel import shared_errors
from ..support.types import Array, Clip, Comm, Seed

_BLOCK = 32  # steps per Philox counter block; part of the stream's definition
_LIMIT = 2**63
#: Under the paper's bound, which depends on the unit of time. It removes 0.012% of the variance.
LEAST_BOUND = 4.0


def plain_seed(seed: Seed) -> int:
    """The integer below 2**63 that selects the paths, from any of NumPy's kinds of seed."""
    if isinstance(seed, np.random.BitGenerator):
        seed = np.random.Generator(seed)
    if isinstance(seed, (np.random.Generator, np.random.RandomState)):
        return int.from_bytes(seed.bytes(8), "little") >> 1
    if isinstance(seed, (list, tuple)) or (isinstance(seed, np.ndarray) and seed.ndim):
        seed = np.random.SeedSequence(
            [whole_number("Each part of seed", part, 0, math.inf) for part in seed]
        )
    if not isinstance(seed, np.random.SeedSequence):
        if (number := whole_number("seed", seed, 0, math.inf)) < _LIMIT:
            return number
        seed = np.random.SeedSequence(number)
    return int(seed.generate_state(1, np.uint64)[0]) >> 1


def shared_seed(seed: Seed | None, comm: Comm) -> int:
    """The user's seed, which all ranks must agree on, or a fresh one for all."""
    with shared_errors(comm):
        number = None if seed is None else plain_seed(seed)
    if len(set(comm.allgather(number))) > 1:
        raise ValueError(
            "seed differs between ranks; pass the same seed to all. Samples get their own draws."
        )
    return int(comm.bcast(secrets.randbits(63))) if number is None else number


class BrownianPath:
    """The unclipped N(0, 1) draws of some samples, step by step.

    ``coarsening=r`` gives the same paths at r times the step, by summing the draws.
    ``halved=True`` gives them at half the step, by a Brownian bridge.
    Another ``key``, below 2**56, gives independent paths.
    ``source(step, stream)`` gives other underlying draws than this file's.
    """

    def __init__(
        self,
        seed: int,
        samples: Sequence[int],
        modes: int,
        *,
        coarsening: int = 1,
        halved: int = False,
        key: int = 0,
        source: Callable[[int, int], Array] | None = None,
    ) -> None:
        self.seed, self.samples, self.modes = seed, [int(s) for s in samples], modes
        self._coarsening, self._halved, self._source = coarsening, halved, source
        self._first_stream = key << 8
        self._bits = np.random.Philox(key=seed)
        self._state = self._bits.state
        self._blocks: dict[int, tuple[int, Array]] = {}

    def normals(self, step: int) -> Array:
        """The draws of one step: (modes, samples)."""
        if self._halved:
            whole, bridge = self.underlying(step // 2, 0), self.underlying(step // 2, 1)
            return (whole - bridge if step % 2 else whole + bridge) / math.sqrt(2)
        if self._coarsening == 1:
            return self.underlying(step, 0)
        first = step * self._coarsening
        return self.sum(first, first + self._coarsening) / math.sqrt(self._coarsening)

    def sum(self, start: int, stop: int) -> Array:
        """The sum of the underlying draws over a range of steps."""
        result = np.zeros((self.modes, len(self.samples)))
        for step in range(start, stop):
            result += self.underlying(step, 0)
        return result

    def underlying(self, step: int, stream: int) -> Array:
        if self._source is not None:
            return self._source(step, stream)
        block, offset = divmod(step, _BLOCK)
        if stream not in self._blocks or self._blocks[stream][0] != block:
            self._blocks[stream] = block, self._uniforms(block, stream)
        return np.asarray(ndtri(self._blocks[stream][1][offset]))

    def _uniforms(self, block: int, stream: int) -> Array:
        bits = np.empty((len(self.samples), self.modes * _BLOCK), dtype=np.uint64)
        for row, sample in zip(bits, self.samples):
            self._state["state"]["counter"][:] = 0, block, sample, self._first_stream + stream
            self._bits.state = self._state
            row[:] = self._bits.random_raw(row.size)
        # Mode after mode, so that more modes leave the draws of the earlier ones alone.
        bits >>= np.uint64(12)
        by_step = bits.view(np.int64).reshape(len(self.samples), self.modes, _BLOCK).T
        uniforms = np.add(by_step, 0.5, order="C")
        uniforms *= 2.0**-52
        return uniforms


def sample_draws(
    kind: type[BrownianPath], seed: Seed, sample: int, steps: int, modes: int
) -> Array:
    modes = check_count("modes", whole_number("modes", modes), MOST_MODES)
    check_count("steps times modes", whole_number("steps", steps) * max(modes, 1), 100 * MOST_MODES)
    path = kind(plain_seed(seed), [whole_number("sample", sample)], modes)
    draws = [path.normals(step)[:, 0] for step in range(steps + 1)]
    return np.array(draws)[:steps]  # one more was drawn, so that no steps still have a shape


def normals(seed: Seed, sample: int, steps: int, modes: int) -> Array:
    """The N(0, 1) draws behind one sample's increments, as ``advance(normals=)`` takes them.

    Args:
        seed, sample: select the path, as in ``run_ensemble``.
        steps, modes: how many steps and modes of W to draw for.

    Returns:
        An array of the shape (steps, modes).

    Example:
        >>> draws = sl.normals(seed=1, sample=0, steps=10, modes=problem.modes)
    """
    return sample_draws(BrownianPath, seed, sample, steps, modes)


def papers_bound(dt: float) -> float:
    return math.sqrt(4 * abs(math.log(dt)))


def clipping_bound(clip: Clip, dt: float) -> float:
    """κ for a step: the default for True, infinity for False, or the given number."""
    clip = bool(clip) if isinstance(clip, np.bool_) else clip
    if clip is False:
        return math.inf
    if clip is True:
        bound = max(papers_bound(dt), LEAST_BOUND)
    elif clip is None or is_infinity(clip):
        raise ValueError(f"clip is {clip}; for no clipping, give clip=False.")
    else:
        bound = positive_number("clip", clip)
    tail = erfc(bound / math.sqrt(2))
    removed = tail * (1 - bound**2) + bound * math.sqrt(2 / math.pi) * math.exp(-(bound**2) / 2)
    if removed > 0.01:
        warn_accuracy(
            f"Clipping the draws at {bound:.2f} removes {removed:.1%} of the noise's variance. "
            "Use a larger clip, or leave it out."
        )
    return bound
