"""Which part of a potential the axes of a box hold in their matrices, and what is left for kicks.

A smooth potential does as well in the kicks. One that jumps, or climbs like a wall, does not.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..flows.base import DispersionFactor
from ..flows.cutoff import Cutoff
from ..flows.thermal import Thermal
from ..flows.turns import StillTurn
from ..mesh.products import summed_over_axes
from ..support.parallel import anywhere, largest
from ..support.types import Array
from .box_space import BoxSpace
from .discretisation import DiscreteComponent

#: A slope is a jump if it is so many times those beside it, and the rise this share of the reach.
_JUMP, _LEAST_JUMP = 4.0, 1e-3


class HeldPotential(NamedTuple):
    #: The physicist's potential at the nodes of each axis.
    parts: list[Array]
    held: StillTurn | None = None
    kicked: StillTurn | None = None
    #: Whether the kicks are left with a jump or a wall.
    is_sharp: bool = False


_LATEST = WeakKeyDictionary[DiscreteComponent, tuple[StillTurn | None, HeldPotential]]()


def held_potential(discrete: DiscreteComponent) -> HeldPotential:
    """Divide the present potential of a component between the axes of its box and the kicks."""
    still = discrete.coefficients().the(StillTurn)
    if discrete not in _LATEST or _LATEST[discrete][0] is not still:
        assert isinstance(discrete.space, BoxSpace)
        effects = discrete.coefficients.latest
        # The plain modes of the axes would not be those of matrices that hold a potential.
        may_hold = not (effects.the(DispersionFactor) or effects.the(Cutoff))
        found = _divided(discrete.space, still, may_hold, must_hold=bool(effects.the(Thermal)))
        _LATEST[discrete] = still, found
    return _LATEST[discrete][1]


def _divided(
    space: BoxSpace, still: StillTurn | None, may_hold: bool, must_hold: bool
) -> HeldPotential:
    side, sign = space.basis.side, space.sign
    none = [np.zeros(side * axis.cells) for axis in space.box.axes]
    if still is None:
        return HeldPotential(none)
    if not space.moves:
        return HeldPotential(none, kicked=still)
    whole = -sign * still.values
    if not may_hold:
        return HeldPotential(none, None, still, _is_sharp(space, whole, whole))
    parts, rest = space.box.separable_part(whole, side)
    has_a_rest = anywhere(space.comm, rest.any())
    # Holding it would cost a uniform periodic axis its Fourier transform.
    is_dear = any(np.ptp(p) and m.periods > 1 for p, m in zip(parts, space.matrices))
    if (has_a_rest or (is_dear and not must_hold)) and not _is_sharp(space, whole, whole):
        return HeldPotential(none, kicked=still)
    if not has_a_rest:
        return HeldPotential(parts, still)
    held = -sign * summed_over_axes(parts, space.positions)
    return HeldPotential(
        parts, StillTurn(held), StillTurn(-sign * rest), _is_sharp(space, rest, whole)
    )


def _is_sharp(space: BoxSpace, part: Array, whole: Array) -> bool:
    """Whether ``part`` jumps or soars anywhere that the ``whole`` potential lets waves in."""
    both, found = np.c_[part, whole + largest(space.comm, -whole)], False
    points = [axis.points(space.basis.side) for axis in space.box.axes]
    # The kinetic energy of a wave with four nodes to its length, where the nodes are closest.
    spacings = [np.diff(axis.ticks).min() / space.basis.side for axis in space.box.axes]
    reach = float(np.max(space.sizes * (np.pi / 2 / np.array(spacings)) ** 2))
    for axis, lines, x in zip(space.box.axes, space.lines, points):
        values, heights = np.moveaxis(lines.fetched(both)[lines.table], 2, 0)
        gaps = np.diff(x, append=x[0] + np.ptp(axis.ticks))
        rises = np.abs(np.roll(values, -1, axis=1) - values)
        slopes = rises / gaps
        if axis.walls:  # nothing lies across the seam, and one neighbour is too few to show a jump
            rises[:, -1], slopes[:, -1] = 0.0, np.inf
        beside = np.maximum(np.roll(slopes, 1, axis=1), np.roll(slopes, -1, axis=1))
        jumps = (slopes > _JUMP * beside) & (rises > _LEAST_JUMP * reach)
        is_open = np.minimum(heights, np.roll(heights, -1, axis=1)) < reach
        found |= bool((is_open & (jumps | (rises > reach))).any())
    return anywhere(space.comm, found)
