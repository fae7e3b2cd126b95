"""The flow along one axis of a box."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.special import roots_legendre

from ..kernels.layout import StateLayout
from ..modes import AxisModes, BoxModes
from ..space import BoxSpace, DiscreteComponent
from ..space.held_potential import held_potential
from ..space.line_maps import LineMap, by_reflections
from ..support.types import Array
from .rational import pade_roots, phase_at_zero, saturating_roots

#: Beyond so many nodes of an axis that is not uniform and periodic, Padé's solves are quicker.
_MOST_NODES = 256
PADE_DEGREE = 4


class AxisFlow:
    """exp(±iτH) for H = -|a| ∂² + ``potential`` along one axis."""

    def __init__(self, space: BoxSpace, axis: int, potential: Array) -> None:
        self._space, self._axis, self.potential = space, axis, potential
        self._lines, self._sign = space.lines[axis], space.sign
        self._whole = sp.csr_array(space.operators[axis] + sp.diags_array(potential))
        self._phases, self._basis = space.phases[axis], space.basis
        self.is_exact = space.repeats(axis, potential) or len(potential) <= _MOST_NODES
        #: Whether its eigenvectors can be afforded, and are those of every line.
        self.has_modes = self._phases is None and space.has_modes_along(axis, potential)
        self.method = "modes" if self.is_exact else "Padé"

    @cached_property
    def modes(self) -> AxisModes:
        return self._space.modes_along(self._axis, self.potential)

    @cached_property
    def _of_all_lines(self) -> BoxModes:
        return BoxModes([self.modes], self._lines)

    def times(self, u: Array) -> Array:
        """Hu, for one state."""
        if self._phases is None:
            return self._lines.times(self._whole, u)
        plain = self._lines.times(self._whole, self._phases.conj() * (u @ [1, 1j]))
        return StateLayout.from_complex(self._phases * plain)

    def over(
        self, length: float, lanes: int, origin: float = 0.0, top: float = math.inf
    ) -> LineMap:
        """No wave turns by more than ``top`` beyond one whose energy is ``origin``."""
        if self.is_exact:
            modes, size = self._of_all_lines, abs(length)
            phases = math.copysign(1, length) * np.minimum(size * modes.values, size * origin + top)
            turns = np.exp(1j * self._sign * phases)
            return self._gauged(partial(modes.multiply, turns), lanes)
        if top == math.inf:
            return self._gauged(self._reflections(length, lanes, pade_roots(PADE_DEGREE)), lanes)
        roots = saturating_roots(PADE_DEGREE, top, self._sign * math.copysign(1, length))
        own = self._sign * length * origin
        reflect = self._reflections(length, lanes, [root + 1j * own for root in roots])

        def move(u: Array, out: Array) -> None:
            reflect(u, out)
            StateLayout.turn(own - phase_at_zero(roots), out)

        return self._gauged(move, lanes)

    def _gauged(self, plain: LineMap, lanes: int) -> LineMap:
        if self._phases is None:
            return plain
        rephase = self._basis.kernels(lanes).bound("rephase", len(self._phases), self._phases)

        def move(u: Array, out: Array) -> None:
            rephase(-1.0, u, out)
            plain(out, out)
            rephase(1.0, out, out)

        return move

    def _reflections(self, length: float, lanes: int, roots: Sequence[complex]) -> LineMap:
        exponent, one = 1j * self._sign * length * self._whole, sp.eye_array(len(self.potential))
        return by_reflections(self._lines, [(z * one - exponent) / z.real for z in roots], lanes)

    def passage(self, length: float, u: Array) -> Iterator[tuple[float, Array]]:
        """Times and states, whose fluxes along this axis add up to those of the uncapped flow."""
        lanes = u.shape[-1]
        if not self.is_exact:
            for root in pade_roots(PADE_DEGREE):
                after = np.empty_like(u)
                self._reflections(length, lanes, [root])(u, after)
                yield 2 * length / root.real, (u + after) / 2
                u = after
            return
        energies = self.modes.values
        # The modes inside a hard wall hold no charge, and would need a rule without end.
        highest = energies.min() + max(1e4 / abs(length), self._space.fastest)
        reach = abs(length) * np.ptp(energies[energies <= highest])
        for share, weight in zip(*roots_legendre(int(0.3 * reach + 3 * reach**0.5) + 3)):
            inside = np.empty_like(u)
            self.over(length * (share + 1) / 2, lanes)(u, inside)
            yield length * weight / 2, inside


# Integrators with other steps share the eigenvectors.
_LATEST = WeakKeyDictionary[DiscreteComponent, list[AxisFlow]]()


def axis_flows(discrete: DiscreteComponent) -> list[AxisFlow]:
    """The flow along each axis, for the present potential. A wave at rest has none."""
    space = discrete.space
    assert isinstance(space, BoxSpace)
    parts, known = held_potential(discrete).parts if space.moves else [], _LATEST.get(discrete)
    if known is None or not all(np.array_equal(f.potential, p) for f, p in zip(known, parts)):
        _LATEST[discrete] = [AxisFlow(space, axis, part) for axis, part in enumerate(parts)]
    return _LATEST[discrete]
