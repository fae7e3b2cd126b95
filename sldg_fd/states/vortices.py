"""The zeros of a complex field in 2D."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.spatial import Delaunay

from ..expressions.complex_data import has_parts
from ..mesh import spaces
from ..support.agreement import collective
from ..support.arguments import non_negative_number
from ..support.firedrake_types import Function, Space
from ..support.parallel import largest, total
from ..support.types import Array, Comm, Indices

#: Beside the largest |u|, it is added to u, so that no zero lies just on an edge.
_OFFSET = 1e-8 * np.exp(0.7j)


class Vortices(NamedTuple):
    #: Rows of (x, y).
    places: Array
    #: 1 where the phase rises anticlockwise, and -1 where it falls.
    signs: Indices


def _pair(state: Any) -> tuple[Function, Function]:
    pair = (state.real, state.imag) if has_parts(state) else state
    if not (
        isinstance(pair, (tuple, list))
        and len(pair) == 2
        and all(isinstance(part, fd.Function) for part in pair)
    ):
        raise TypeError(
            "vortices takes a state, a stepper, or a (real, imaginary) pair of Functions. For a "
            "system, give it one component."
        )
    return pair[0], pair[1]


def _ranks(arguments: Mapping[str, Any]) -> Comm:
    return _pair(arguments["state"])[0].function_space().mesh().comm


@collective(_ranks)
def vortices(state: object, threshold: float = 0.05) -> Vortices:
    """The places and the signs of the vortices in 2D, on all ranks.

    A vortex of a higher winding counts as several in one place.

    Args:
        state: a ``State``, a stepper, or a (real, imaginary) pair of Functions.
        threshold: a zero counts if |u| around it reaches about this share of its largest value.
            That leaves out the zeros in the empty space around a cloud.

    Returns:
        ``(places, signs)``. A place is a row (x, y). A sign is 1 if the phase rises anticlockwise
        around the vortex, and else -1.

    Example:
        >>> places, signs = sl.vortices(state)
    """
    real, imag = _pair(state)
    space, threshold = real.function_space(), non_negative_number("threshold", threshold)
    if spaces.dimension(mesh := space.mesh()) != 2:
        raise ValueError(f"vortices needs a 2D mesh, but this one is {spaces.dimension(mesh)}D.")
    known = _KNOWN.setdefault(mesh, {})
    if (element := space.ufl_element()) not in known:
        known[element] = _Triangles(space)
    triangles, comm = known[element], mesh.comm
    u = triangles.at_corners(real) + 1j * triangles.at_corners(imag)
    peak = largest(comm, np.abs(u))
    u = u / (peak or 1.0) + _OFFSET
    # Twice the area that the origin spans with each side, in the plane of u.
    spans = (np.roll(u, -1, axis=1).conj() * np.roll(u, 1, axis=1)).imag
    areas, whole = triangles.areas, spans.sum(axis=1)
    slopes = np.abs((u[:, 1:] - u[:, :1])[:, None] @ triangles.inverses)[:, 0] ** 2
    sizes = total(comm, [np.abs(areas) @ v for v in (np.mean(np.abs(u) ** 2, 1), slopes.sum(1))])
    # A zero's own slope, over the length on which the field typically changes.
    is_deep = np.abs(whole) * sizes[0] > threshold**2 * np.abs(areas) * sizes[1]
    # Where u is all but constant, its spans are round-off.
    is_near = np.abs(u[:, 0]) < np.abs(u[:, 1:] - u[:, :1]).sum(axis=1)
    has_a_zero = ((spans > 0).all(axis=1) | (spans < 0).all(axis=1)) & is_deep & is_near
    shares = spans[has_a_zero] / whole[has_a_zero, None]
    places = np.einsum("ti,tij->tj", shares, triangles.corners[has_a_zero])
    found = np.concatenate(comm.allgather(np.c_[places, np.sign(whole * areas)[has_a_zero]]))
    found = found[np.argsort(found[:, :2] @ [1.0, 0.7548776662])]
    return Vortices(found[:, :2], found[:, 2].astype(np.int64))


class _Triangles:
    """Small ones that fill the cells. No zero may hide in a jump, so fields are made continuous."""

    def __init__(self, space: Space) -> None:
        mesh, degree = space.mesh(), max(space.ufl_element().degree(), 1)
        continuous, broken = fd.FunctionSpace(mesh, "CG", degree), spaces.dg_space(mesh, degree)
        embed, lift = (
            fd.assemble(fd.interpolate(fd.TrialFunction(v), broken)).petscmat
            for v in (continuous, space)
        )
        self._embed, self._lift, self._fit = embed, lift, PETSc.KSP().create(mesh.comm)
        self._fit.setOperators(embed.transposeMatMult(embed))
        self._fit.setType("cg")
        self._fit.getPC().setType("jacobi")
        self._fit.setTolerances(rtol=1e-12)
        lattice = spaces.reference_lattice(mesh, 2 * degree)
        # The shear gives every square of the lattice the same diagonal.
        self._inside = Delaunay(lattice + 0.01 * lattice[:, ::-1]).simplices
        sides = np.diff(lattice[self._inside], axis=1)
        self._inside = self._inside[np.abs(np.linalg.det(sides)) > 1e-9]
        self._table, self._nodes = spaces.tabulate(broken, lattice), spaces.cell_nodes(broken)
        self.corners = spaces.physical_points(mesh, lattice)[:, self._inside].reshape(-1, 3, 2)
        sides = self.corners[:, 1:] - self.corners[:, :1]
        #: Twice those of the triangles, with the sign of their sense.
        self.areas, self.inverses = np.linalg.det(sides), np.linalg.inv(sides).swapaxes(1, 2)

    def at_corners(self, function: Function) -> Array:
        (given, broken), (fitted, moments) = (
            self._lift.createVecs(),
            self._fit.getOperators()[0].createVecs(),
        )
        given.array_w = function.dat.data_ro
        self._lift.mult(given, broken)
        self._embed.multTranspose(broken, moments)
        self._fit.solve(moments, fitted)
        self._embed.mult(fitted, broken)
        return np.asarray((broken.array_r[self._nodes] @ self._table.T)[:, self._inside]).reshape(
            -1, 3
        )


_KNOWN = WeakKeyDictionary[object, dict[object, _Triangles]]()
