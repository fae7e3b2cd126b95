"""The largest sizes that the package takes. Beyond them, a set-up would take hours or crash."""

import numpy as np
from firedrake.petsc import PETSc

from .parallel import anywhere, free_bytes, largest
from .types import Comm

#: By the name of the cell, of the degree and of the quadrature's. No cell has over 1,000 unknowns.
_HIGHEST_DEGREES = {
    "interval": (100, 2000),
    "triangle": (30, 120),
    "quadrilateral": (30, 200),
    "tetrahedron": (10, 40),
    "hexahedron": (9, 40),
}
MOST_EIGENSTATES = 5000
MOST_EXCITATIONS = 500
MOST_MODES = 10**7
MOST_WAVEVECTORS = 10**6
#: Of the rows of a matrix or vector, and of the entries of a matrix on one rank.
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


def highest_degree(cell: str) -> int:
    return _HIGHEST_DEGREES[cell][0]


def check_degrees(cell: str, degree: int, quadrature_degree: int | None) -> None:
    given = {"degree": degree, "quadrature_degree": quadrature_degree or 0}
    for (name, value), most in zip(given.items(), _HIGHEST_DEGREES[cell]):
        if value > most:
            raise ValueError(
                f"{name} must be at most {most} on {cell} cells, but is {value}; use more cells "
                "instead."
            )


def check_count(name: str, count: int, most: int) -> int:
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {count:,}; ask for fewer.")
    return count


def check_indices(count: float, what: str, remedy: str) -> None:
    if count > LARGEST_INDEX:
        raise ValueError(
            f"This job has about {count:.3g} {what}, but this PETSc's "
            f"indices reach only {LARGEST_INDEX:.3g}. {remedy}, or use a Firedrake built with "
            "64-bit indices."
        )


def check_free_memory(comm: Comm, need: float, what: str, remedy: str) -> None:
    """All ranks call it, each with the bytes that it needs."""
    if anywhere(comm, need > free_bytes(comm)):
        raise ValueError(
            f"{what} would need about {largest(comm, need) / 2**30:.3g} GiB on a rank, and that "
            f"is not free; {remedy}."
        )
