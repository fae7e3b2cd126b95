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
from ..equation.problem import Problem
from ..flows.additive import Feed
from ..flows.base import Diffusive, LocalFlow, Portion, StandIn
from ..kernels.layout import StateLayout
from ..noise.drivers import Path
from ..space import discretise
from ..space.coefficients import Effects, are_same
from ..space.kinetic import Kinetic
from ..support.parallel import anywhere, total
from ..support.types import Array

#: A mean square on the walls below this share of that inside may be the mesh's error alone.
_VANISHES = 1e-3


class SharedSource:
    """The shares of a source, beside the flows that diffuse at the same time."""

    def __init__(self, feed: Feed, diffusive: Sequence[Diffusive], kinetic: Kinetic) -> None:
        self._inputs = [feed, *diffusive]
        dispersion = kinetic.scalar_dispersion
        # Each term's coefficient of Δu in du.
        coefficients = [-1j * dispersion, *(flow.diffusivity(dispersion) for flow in diffusive)]
        per_unit = feed.values @ [1, 1j] / sum(coefficients)
        shares = (StateLayout.from_complex(per_unit * each) for each in coefficients)
        #: Projected: (unknowns, 2, 1).
        self.in_the_drifts, *others = (kinetic.basis.project(each)[..., None] for each in shares)
        self._fed: dict[LocalFlow, LocalFlow] = {f: _Fed(f, s) for f, s in zip(diffusive, others)}

    @classmethod
    def of(cls, effects: Effects, kinetic: Kinetic, last: Self | None) -> Self | None:
        """None without a source, and ``last`` if that still holds."""
        if (feed := effects.the(Feed)) is None:
            return None
        diffusive = [flow for flow in effects.flows if isinstance(flow, Diffusive)]
        if last is not None and are_same([feed, *diffusive], last._inputs):
            return last
        return cls(feed, diffusive, kinetic)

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


def lines_through(
    first: Array, second: Array, times: Sequence[float], drifts: Sequence[float]
) -> Array:
    """Each drift follows the line through the source's values at two ``times``, in a step of 1.

    This gives that line times the drift's share of the step: at each drift's start, and then its
    change over each drift.
    """
    slope, shares = (second - first) / (times[1] - times[0]), np.array(drifts)
    starts = first + slope * (np.cumsum(shares) - shares - times[0])
    return np.concatenate([starts * shares, slope * shares**2], axis=2)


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


def coloured_forcing_meets_a_wall(problem: Problem) -> bool:
    """Whether a forcing with a memory does not vanish on a Dirichlet wall.

    It is as slow as a source, but only the kicks can take it, where it makes a jump.
    """
    comm, has_a_memory = problem.mesh.comm, any(d.correlation_time for d in problem.drivers)
    if not (has_a_memory and problem.moves and anywhere(comm, problem.walls.is_dirichlet.any())):
        return False
    discrete = discretise(problem)
    cells, flows = discrete.kernels(1), discrete.coefficients().flows
    slow = [flow for flow in flows if flow.is_additive and flow.noises and not flow.is_rough]
    draws, added = Path(problem.drivers, 0, [0], comm, dt=1.0).draws(0), cells.layout.zeros()
    for flow in slow:
        flow.move(cells, Portion(1.0, 1.0, draws, 1.0), added)
    real, imag = fd.Function(problem.space), fd.Function(problem.space)
    discrete.basis.write(added[..., 0], real, imag)
    on_walls, wall_area = (
        fd.assemble(problem.walls.over_dirichlet(integrand, 2 * problem.degree))
        for integrand in (real**2 + imag**2, fd.Constant(1.0))
    )
    inside, volume = total(comm, [np.vdot(added, added), discrete.basis.weights.sum()])
    return bool(on_walls / wall_area > _VANISHES * inside / volume)
