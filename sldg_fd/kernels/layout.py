"""How a batch of samples lies in memory.

Samples that step together lie side by side, along the last axis of every array. The places on that
axis are the batch's *lanes*. Lanes beyond the samples repeat the last one.
"""

import ctypes
import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..support.types import Array

#: A multiple of so many lanes fills the SIMD registers of any current processor.
LANES = 8
_LEAST_GIVEN_BACK = 2**24


@dataclass(frozen=True)
class StateLayout:
    """Components, this rank's unknowns, the real and the imaginary part, and lanes.

    A state has the first two on one axis, so that each component is itself a state.
    """

    unknowns: int
    lanes: int
    components: int = 1

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return self.components * self.unknowns, 2, self.lanes

    @property
    def size(self) -> int:
        """The real numbers in a state."""
        return math.prod(self.shape)

    def zeros(self, unknowns: int | None = None) -> Array:
        """A state, or a vector like it with other unknowns."""
        return aligned_zeros(
            *(self if unknowns is None else replace(self, unknowns=unknowns)).shape
        )

    def view(self, numbers: Array) -> Array:
        return numbers.reshape(self.shape)

    def by_component(self, u: Array) -> Array:
        """A view with the components on a first axis of their own."""
        return u.reshape(self.components, self.unknowns, *u.shape[1:])

    def padded(self, values: Array) -> Array:
        """For any array with samples on its last axis."""
        if (spare := self.lanes - values.shape[-1]) > 0:
            return np.concatenate([values, values[..., [-1] * spare]], axis=-1)
        return values[..., : self.lanes] if spare else values

    @staticmethod
    def as_complex(u: Array) -> np.ndarray:
        """A new complex array: (unknowns, lanes)."""
        return u[:, 0] + 1j * u[:, 1]

    @staticmethod
    def from_complex(values: np.ndarray) -> Array:
        return np.stack([values.real, values.imag], axis=1)

    @staticmethod
    def times_i(u: Array) -> Array:
        return np.stack([-u[:, 1], u[:, 0]], axis=1)

    @staticmethod
    def turn(angle: float, u: Array) -> None:
        """Multiply by exp(i angle), in place.

        By three shears, since a rounded cosine and sine would move the charge alike in every step.
        """
        if math.cos(angle) < 0:
            u *= -1
            angle += math.pi
        u[:, 0] -= math.tan(angle / 2) * u[:, 1]
        u[:, 1] += math.sin(angle) * u[:, 0]
        u[:, 0] -= math.tan(angle / 2) * u[:, 1]

    @staticmethod
    def products(u: Array, v: Array) -> Array:
        """This rank's share of each lane's Re ∫conj(u) v."""
        return np.asarray(np.einsum("ijk,ijk->k", u, v))

    @staticmethod
    def charges(u: Array) -> Array:
        """This rank's share of each lane's ∫|u|²."""
        return StateLayout.products(u, u)


@dataclass(frozen=True)
class BatchState:
    """Samples that step together, after ``step`` steps."""

    samples: list[int]
    step: int
    t: float
    #: The same as ``u``; or the values from which ``finish`` makes that, if there is one.
    held: Array
    finish: Callable[[Array], Array] | None = None

    @cached_property
    def u(self) -> Array:
        """In a basis that is orthonormal on each cell, as a ``StateLayout`` has it.

        The end of a step is put off until this is asked for, so all ranks must ask together.
        """
        return self.held if self.finish is None else self.finish(self.held)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(*shape: int) -> np.ndarray:
    return _aligned(np.empty(math.prod(shape) + 8), shape)


def give_back(array: np.ndarray) -> None:
    """Free the pages of a large work array. It stays where it is, but its values are lost."""
    if array.nbytes >= _LEAST_GIVEN_BACK:
        start = array.ctypes.data + -array.ctypes.data % mmap.PAGESIZE
        length = (array.nbytes // mmap.PAGESIZE - 1) * mmap.PAGESIZE
        madvise = ctypes.CDLL(None).madvise
        madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), mmap.MADV_DONTNEED)


def _aligned(raw: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    start = (-raw.__array_interface__["data"][0] % 64) // 8
    return raw[start : start + len(raw) - 8].reshape(shape)
