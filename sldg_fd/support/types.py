"""Names for the types that need no Firedrake. An argument not yet checked is an ``object``."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
#: Numbers that name things, the same on every partition.
Labels: TypeAlias = NDArray[np.uint64]
Sparse: TypeAlias = scipy.sparse.csr_array
Comm: TypeAlias = MPI.Intracomm
PathLike: TypeAlias = str | os.PathLike[str]

#: Nested dicts of numbers, strings and arrays, as files hold them.
Tree: TypeAlias = dict[str, Any]
#: By name, a formula's text or rows of numbers. The last in a row is the scale for comparing it.
Fingerprint: TypeAlias = dict[str, Array | str]
#: True for the paper's bound on the normal draws, a number, or False for no bound.
Clip: TypeAlias = bool | float
SolverParameters: TypeAlias = Mapping[str, object]
Seed: TypeAlias = (
    int
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.Generator
    | np.random.BitGenerator
    | np.random.RandomState
)
