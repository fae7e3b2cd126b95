"""Whether a stationary state is a minimum of the energy, or only a saddle."""

import math
from collections.abc import Callable

from ..support.types import Array

#: Beside the state's energy scale, a weaker curvature is that of a free motion on the mesh.
_FLAT = 1e-4
#: An unstable direction stays unseen only if it has less than this share of a random one.
_UNSEEN = 1e-5
#: Beside the state: for the second derivative, and for the way off a saddle.
_SMALL_STEP, _ESCAPE = 1e-6, 0.05
#: Beside the size of the energy. A way off that gains no more was a free motion.
LEAST_GAIN = 1e-10

Map = Callable[[Array], Array]


def off_a_saddle(
    u: Array,
    random: Array,
    scale: float,
    *,
    defect: Map,
    tangent: Map,
    inverse: Map,
    dot: Callable[[Array, Array], float],
    iterations: int,
) -> Array | None:
    """A wave near u along which the energy curves downwards, or None if there is none.

    Conjugate gradients solve an equation with the energy's second derivative, from a ``random``
    right side. They cannot converge without meeting every direction of negative curvature.
    ``defect`` gives Hu - μu, ``tangent`` takes out any change of the charge, and ``inverse`` is
    the preconditioner.
    """
    here, residual = defect(u), tangent(random)
    direction = tangent(inverse(residual))
    size = first = dot(residual, direction)
    for _ in range(iterations):
        if not size > _UNSEEN**2 * first:
            break
        length = math.sqrt(dot(u, u) / dot(direction, direction))
        step = _SMALL_STEP * length
        force = tangent(defect(u + step * direction) - here) / step + _FLAT * scale * direction
        if (curvature := dot(direction, force)) < 0:
            return u + _ESCAPE * length * direction
        residual = residual - size / curvature * force
        smoothed = tangent(inverse(residual))
        before, size = size, dot(residual, smoothed)
        direction = smoothed + size / before * direction
    return None
