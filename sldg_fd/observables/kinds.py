"""The kinds of observable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..cells.kernels import CellKernels
from ..equation import TermsOnMesh
from ..support.arguments import real_array
from ..support.firedrake_types import Expr, Form, Function
from ..support.types import Array
from ..terms.base import Probe

#: No other observable may take these names. It may take the other built-in ones.
RESERVED = ("charge", "energy", "momentum")
BUILT_IN = (*RESERVED, "hamiltonian", "gradient", "peak", "angular_momentum")

#: From a batch's coefficients to values, real or complex, on all ranks; lanes on the last axis.
BatchMeasurement: TypeAlias = Callable[[Array], np.ndarray]


class BatchObservable(ABC):
    """One that is measured on a whole batch at once."""

    #: At most, the real numbers in one value.
    size = 1
    #: Whether it takes a system's whole state. The others are measured on each component.
    is_of_a_system = False

    @abstractmethod
    def check(self, label: str, equation: TermsOnMesh) -> None:
        """Raise if it does not suit the equation."""

    @abstractmethod
    def measure_for(self, equation: TermsOnMesh, kernels: CellKernels) -> BatchMeasurement:
        """The result must not refer to this object, which meters hold weakly."""

    @abstractmethod
    def fingerprint(self, equation: TermsOnMesh, probe: Probe) -> Array | str:
        """What tells it from others, at time 0. Files hold this."""

    @property
    def definition(self) -> object:
        """A member that users may replace, after which it is prepared anew."""
        return None


@dataclass(frozen=True, eq=False)
class OfComponent:
    """An observable of a system that is one of a single component."""

    index: int
    observable: "Observable"


#: A built-in name, a BatchObservable, UFL, or a function of (real, imag).
Observable: TypeAlias = (
    str | BatchObservable | OfComponent | Form | Expr | Callable[[Function, Function], object]
)
Observables: TypeAlias = Mapping[str, Observable]


def plain(observable: Observable) -> Observable:
    return observable.observable if isinstance(observable, OfComponent) else observable


def can_jump(observable: Observable) -> bool:
    """Whether it may be flat but for rare paths, as an event is. The others are smooth in u."""
    return not isinstance(plain(observable), (str, BatchObservable))


def frozen_array(name: str, values: object) -> Array:
    if not (array := real_array(name, values)).size:
        raise ValueError(f"{name} is empty; give at least one.")
    array.flags.writeable = False
    return array


def as_vectors(label: str, given: Array, dimension: int) -> tuple[Array, slice | int]:
    """Rows of ``dimension`` numbers, and the index that makes one bare vector's value a scalar."""
    is_bare = given.shape == (() if dimension == 1 else (dimension,))
    if not (is_bare or given.shape[1:] == (dimension,) or dimension == given.ndim == 1):
        raise ValueError(
            f"{label} has an array of shape {given.shape}, but the mesh is {dimension}D; give a "
            f"list of vectors of length {dimension}."
        )
    return given.reshape(-1, dimension), 0 if is_bare else slice(None)


def vectors_text(kind: str, *arrays: Array) -> str:
    """Beside the largest entry, so that the round-off of a zero does not count."""
    entries = np.concatenate([array.ravel() for array in arrays])
    scale = float(np.abs(entries).max()) or 1.0
    return f"{kind} <{scale!r}> " + " ".join(f"<{x!r}>" for x in (2 + entries / scale).tolist())
