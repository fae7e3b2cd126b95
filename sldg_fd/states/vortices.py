"""The vortices of a complex field in 2D, by the winding of its phase.

The thin parts of the gas and the holes of the mesh form connected *cores*. One that dense gas
surrounds holds as many vortices as the phase winds around it.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ..expressions.complex_data import has_parts
from ..mesh import geometry, spaces
from ..mesh.triangulation import Triangulation, groups
from ..support.agreement import collective
from ..support.arguments import non_negative_number
from ..support.firedrake_types import Function
from ..support.types import Array, Comm, Indices

#: Beside the largest |u|, it is added to u, so that no zero lies just on an edge.
_OFFSET = 1e-8 * np.exp(0.7j)
#: In standard deviations, how far dense gas stands out of white noise.
_ABOVE_THE_NOISE = 3.0
_KNOWN = WeakKeyDictionary[object, dict[object, Triangulation]]()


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

    It counts the winding of the phase around loops that lie in dense gas. A higher winding counts
    as several vortices in one place, and so does the current around an obstacle or a hole.

    Args:
        state: a ``State``, a stepper, or a (real, imaginary) pair of Functions.
        threshold: the gas is dense where |u| is above this share of its largest value, and stands
            out of any white noise. With 0, every zero of u counts.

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
    geometry.check_mesh(mesh)
    known = _KNOWN.setdefault(mesh, {})
    if (element := space.ufl_element()) not in known:
        known[element] = Triangulation(space)
    triangles = known[element]
    (along, noise), (across, more_noise) = triangles.values(real), triangles.values(imag)
    u = along + 1j * across
    peak = np.abs(u).max() or 1.0
    floor = max(threshold * peak, _ABOVE_THE_NOISE * math.sqrt(noise + more_noise))
    cores = _Cores(triangles, u / peak + _OFFSET, np.abs(u) < (floor if threshold else 0.0))
    found = np.vstack([np.zeros((0, 3)), *cores.vortices()])
    found = found[np.argsort(found[:, :2] @ [1.0, 0.7548776662])]
    return Vortices(found[:, :2], found[:, 2].astype(np.int64))


class _Cores:
    """The faces are the triangles, and after them what lies behind each piece of wall."""

    def __init__(self, triangles: Triangulation, u: np.ndarray, is_thin: np.ndarray) -> None:
        self._triangles, self._u = triangles, u[triangles.vertices]
        self._size, walls = len(self._u), triangles.walls
        turns = np.angle(np.roll(self._u, -1, axis=1) * self._u.conj()).sum(axis=1)
        starts, ends = u[triangles.wall_edges].T
        behind_walls = np.bincount(walls, np.angle(starts * ends.conj()))
        self._windings = np.rint(np.append(turns, behind_walls) / (2 * np.pi)).astype(int)
        faces = np.append(np.repeat(np.arange(self._size), 3), self._size + walls)
        vertices = np.append(triangles.vertices, triangles.wall_edges[:, 0])
        links, count = is_thin[vertices], len(self._windings)
        self._cores = groups(faces[links], count + vertices[links], count + triangles.count)[:count]

    def vortices(self) -> Iterator[Array]:
        """For each core, rows of (x, y, sign)."""
        windings = np.bincount(self._cores, self._windings).astype(int)
        faces = np.flatnonzero(windings[self._cores])
        faces = faces[np.argsort(self._cores[faces], kind="stable")]
        firsts = np.flatnonzero(np.diff(self._cores[faces], prepend=-1))
        for own in np.split(faces, firsts)[1:]:
            if (centre := self._centre(own)) is None:
                continue
            winding, zeros = windings[self._cores[own[0]]], own[self._windings[own] != 0]
            is_plain = len(zeros) == abs(winding) == 1 and own[-1] < self._size
            places = self._zeros(zeros) if is_plain else np.tile(centre, (abs(winding), 1))
            yield np.c_[places, np.full(len(places), np.sign(winding))]

    def _zeros(self, faces: Indices) -> Array:
        """Of the linear interpolant, by the areas that the origin spans in the plane of u."""
        u = self._u[faces]
        spans = (np.roll(u, -1, axis=1).conj() * np.roll(u, 1, axis=1)).imag
        shares = spans / spans.sum(axis=1, keepdims=True)
        return np.asarray(np.einsum("ti,tij->tj", shares, self._triangles.corners[faces]))

    def _centre(self, faces: Indices) -> Array | None:
        """None unless gas surrounds it: if it reaches an outer wall, or runs around the box."""
        triangles, inner = self._triangles, faces[faces < self._size]
        has_edge = np.isin(triangles.walls, faces - self._size)
        edges, walls = triangles.wall_places[has_edge], triangles.walls[has_edge]
        pieces = np.concatenate([triangles.corners[inner], edges[:, [0, 1, 1]]])
        first = pieces[0, 0]
        for shift in triangles.periods:
            if (joined := _in_one_piece(pieces, shift)) is None:
                return None
            pieces = joined
        starts, ends = (pieces[len(inner) :, :2] - first).swapaxes(0, 1)
        # The mesh lies on the left, so the wall of a hole runs clockwise.
        wedges = (ends[:, 0] * starts[:, 1] - ends[:, 1] * starts[:, 0]) / 2
        if (np.bincount(walls, wedges) < 0).any():
            return None
        areas = np.append(triangles.areas[inner], wedges)
        centres = np.vstack([pieces[: len(inner)].mean(axis=1), first + (starts + ends) / 3])
        return triangles.in_the_box(areas @ centres / areas.sum())


def _in_one_piece(pieces: Array, shift: Array) -> Array | None:
    """With those moved that lie across a seam, or None if they leave no gap along its direction."""
    turns = pieces @ shift / (shift @ shift)
    lower, upper = turns.min(axis=1), turns.max(axis=1)
    order = np.argsort(lower)
    gaps = np.append(lower[order[1:]], lower.min() + 1) - np.maximum.accumulate(upper[order])
    if gaps.max() < 1e-9:
        return None
    is_before_the_gap = lower <= lower[order[gaps.argmax()]]
    return pieces + (is_before_the_gap & ~is_before_the_gap.all())[:, None, None] * shift
