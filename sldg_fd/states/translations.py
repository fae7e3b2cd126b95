"""The directions in which a state, such as a soliton, is free to slide.

Only the mesh pushes it along those, so a search that followed them would end where round-off says.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..support.types import Array
from .hamiltonian import Hamiltonian
from .landscape import Landscape, Slope

#: Beside the state's energy scale, a potential with a weaker pull has none.
_NO_PULL = 1e-8
#: Beside that scale. The energy curves more along a state's slope if a wall or the cells hold it.
_SOFT = 1e-2
#: Beside the state, the step by which a second derivative is taken.
SMALL_STEP = 1e-6


def free_translations(landscape: Landscape, u: Array, here: Slope) -> list[Array]:
    """Those along which the equation does not change where the state is. They are orthonormal."""
    if any(part.varies_beside_the_potential for part in landscape.parts):
        return []
    dot, norm, found = landscape.dot, math.sqrt(landscape.charges.sum()), list[Array]()
    slopes = [part.space.slopes(own) for part, own in zip(landscape.parts, u)]
    pulls = np.sum([_pulls(part, own, here.scale) for part, own in zip(landscape.parts, u)], axis=0)
    for slope, pull in zip(map(np.array, zip(*slopes)), pulls):
        slope = without(found, slope - landscape.along(u, slope) * u, dot)
        size = math.sqrt(dot(slope, slope))
        if pull < _NO_PULL * size * norm * here.scale:
            step = SMALL_STEP * norm / size
            change = landscape.slope(u + step * slope).defect - here.defect
            if dot(slope, change) < _SOFT * here.scale * step * size**2:
                found.append(slope / size)
    return found


def without(directions: Sequence[Array], v: Array, dot: Callable[[Array, Array], float]) -> Array:
    for direction in directions:
        v = v - dot(v, direction) * direction
    return v


def _pulls(part: Hamiltonian, u: Array, scale: float) -> list[float]:
    """The size of the potential's force on a wave, along each axis."""
    heights = part.basis.project(np.minimum(part.potential - part.bottom, 1e3 * scale)[:, None])
    forces = (part.basis.at_points(each)[:, 0] for each in part.space.slopes(heights))
    density = part.density(u)
    return [part.integrate(np.abs(force) * density) for force in forces]
