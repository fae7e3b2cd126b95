"""A source inside the parts of a split step that know the walls.

Added by itself, a source makes the wave jump at a Dirichlet wall. In the equation, the second
derivatives cancel it there. So each term with those takes the share that it cancels: the drifts
take most, and a diffusion or a bath the rest.
"""

from collections.abc import Sequence
from functools import partial
from typing import Self

import firedrake as fd
import numpy as np
from scipy.special import exprel

from ..cells.kernels import CellKernels
from ..flows.additive import Feed
from ..flows.base import Diffusive, LocalFlow, Portion, StandIn
from ..kernels.layout import StateLayout
from ..noise.drivers import Path
from ..space import DiscreteComponent, Space
from ..space.coefficients import Effects, are_same
from ..support.parallel import anywhere, total
from ..support.types import Array

#: A mean square on the walls below this share of that inside may be the mesh's error alone.
_VANISHES = 1e-3


class SharedSource:
    """The shares of a source, beside the flows that diffuse at the same time."""

    def __init__(self, feed: Feed, diffusive: Sequence[Diffusive], space: Space) -> None:
        self._inputs = [feed, *diffusive]
        dispersion = space.scalar_dispersion
        # Each term's coefficient of Δu in du.
        coefficients = [-1j * dispersion, *(flow.diffusivity(dispersion) for flow in diffusive)]
        per_unit = feed.values @ [1, 1j] / sum(coefficients)
        shares = (StateLayout.from_complex(per_unit * each) for each in coefficients)
        #: Projected: (unknowns, 2, 1).
        self.in_the_drifts, *others = (space.basis.project(each)[..., None] for each in shares)
        self._fed: dict[LocalFlow, LocalFlow] = {f: _Fed(f, s) for f, s in zip(diffusive, others)}

    @classmethod
    def of(cls, effects: Effects, space: Space, last: Self | None) -> Self | None:
        """Share the source out. Give ``last`` if that still holds, and None without a source."""
        feed = effects.the(Feed)
        if feed is None:
            return None
        diffusive = [flow for flow in effects.flows if isinstance(flow, Diffusive)]
        if last is not None and are_same([feed, *diffusive], last._inputs):
            return last
        return cls(feed, diffusive, space)

    def fed(self, flow: LocalFlow) -> LocalFlow:
        """The flow with its share, if it has any."""
        return self._fed.get(flow, flow)


class _Fed(StandIn):
    flow: Diffusive

    def __init__(self, flow: Diffusive, source: Array) -> None:
        super().__init__(flow)
        self._source = source

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        self.flow.move(cells, portion, u)
        u += cells.kept(self, portion.duration, partial(self._response, cells, portion.duration))

    def _response(self, cells: CellKernels, duration: float) -> Array:
        def weights(values: Array) -> Array:
            return np.asarray(duration * exprel(-duration * self.flow.rates(values)))

        make = partial(self.flow.operator(cells).combination, weights)
        return cells.kept(self.flow, (_Fed, duration), make)(self._source)


def pushes_around(roots: Sequence[complex], turn: float, line: Array) -> list[Array]:
    """What a source adds before each factor of a rational drift, and again after it.

    ``line`` has that drift's start and change, and the first factor is followed by a ``turn``.
    A line in time obeys a linear equation too, so the factors move it along with the wave.
    """
    start, change = StateLayout.as_complex(line).T
    pushes = list[Array]()
    for z in roots:
        push = (start + change / z) / z
        factor = 1.0 if pushes else np.exp(1j * turn)
        start = factor * (2 * z.real * push - start)
        change = factor * change * z.conjugate() / z
        pushes.append(StateLayout.from_complex(push[:, None]))
    return pushes


def coloured_forcing_meets_a_wall(component: DiscreteComponent) -> bool:
    """Whether a forcing with a memory does not vanish on a Dirichlet wall.

    It is as slow as a source, but only the kicks can take it, where it makes a jump.
    """
    equation, comm = component.equation, component.equation.mesh.comm
    has_a_memory = any(driver.correlation_time for driver in equation.drivers)
    if not (has_a_memory and equation.moves and anywhere(comm, equation.walls.is_dirichlet.any())):
        return False
    cells = component.space.kernels(1)
    draws, added = Path(equation.drivers, 0, [0], comm, dt=1.0).draws(0), cells.layout.zeros()
    for flow in component.coefficients().flows:
        if flow.is_additive and flow.noises and not flow.is_rough:
            flow.move(cells, Portion(1.0, 1.0, draws, 1.0), added)
    real, imag = fd.Function(equation.function_space), fd.Function(equation.function_space)
    component.basis.write(added[..., 0], real, imag)
    on_walls, wall_area = (
        fd.assemble(equation.walls.over_dirichlet(integrand, 2 * equation.degree))
        for integrand in (real**2 + imag**2, fd.Constant(1.0))
    )
    inside, volume = total(comm, [np.vdot(added, added), component.basis.weights.sum()])
    return bool(on_walls / wall_area > _VANISHES * inside / volume)
