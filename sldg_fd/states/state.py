"""A stationary state, as users see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from ..expressions.data import computed
from ..mesh import spaces
from ..problem import Problem
from ..storage.packed import packed, unpacked
from ..support.firedrake_types import Function
from ..support.names import place_of
from ..support.parallel import largest

_PARTS = "real", "imag"


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """It serves wherever a field does, and in ``plot.density``.

    Without a vector potential, a rotation or a system it is real, and ``imag`` is 0.
    """

    real: Function
    imag: Function
    hamiltonian: float
    #: μ in Hu = μu. The state turns like exp(iμt) if the dispersion is positive, else exp(-iμt).
    chemical_potential: float
    #: ‖Hu - μu‖ / ‖u‖ in L², over the kinetic and the nonlinear energy of a unit of charge.
    residual: float
    #: The problem that it solves. A pickle does not hold that.
    problem: Problem | None = None

    @property
    def as_real_field(self) -> Function:
        comm, parts = self.real.function_space().mesh().comm, (self.real, self.imag)
        real, imag = (largest(comm, np.abs(part.dat.data_ro)) for part in parts)
        if imag > 1e-6 * real:
            raise TypeError("This state is complex; for a real field, give its .density().")
        return self.real

    def density(self) -> Function:
        """|u|² as a new Function, in a space that holds it exactly."""
        mesh, degree = self.real.function_space().mesh(), self.real.ufl_element().degree()
        density = fd.Function(spaces.dg_space(mesh, 2 * degree), name="density")
        return computed(density.interpolate(self.real**2 + self.imag**2))  # type: ignore[operator]

    def __repr__(self) -> str:
        return (
            f"State(hamiltonian={self.hamiltonian:.10g}, chemical_potential="
            f"{self.chemical_potential:.10g}, residual={self.residual:.1e})"
        )

    def __copy__(self) -> State:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, object]) -> State:
        """It stays on the same mesh and ranks."""
        return replace(self, **{part: getattr(self, part).copy(deepcopy=True) for part in _PARTS})

    def __getstate__(self) -> dict[str, object]:
        plain = {
            name: value for name, value in vars(self).items() if name not in (*_PARTS, "problem")
        }
        return plain | ({"_packed": packed([self.real, self.imag])} if "real" in vars(self) else {})

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Function:
            """A pickle may arrive in a pool's own thread, where MPI must not be used yet."""
            if name not in _PARTS or "_packed" not in vars(self):
                raise AttributeError(f"'State' object has no attribute {name!r}")
            if self._packed is None:
                raise ValueError(
                    "This state was pickled from a mesh on several ranks, so it has its energies "
                    "but not its field. Save state.real with Firedrake's CheckpointFile."
                )
            vars(self).update(zip(_PARTS, unpacked(*self._packed)))
            return vars(self)[name]


@dataclass(frozen=True, eq=False, repr=False)
class SystemState:
    """A system's ground state. ``state.component(name)`` and ``state[name]`` give a State."""

    #: The Hamiltonian of each leaves out the system's own terms.
    components: dict[str, State]
    hamiltonian: float
    #: One number if the total charge was given, and else a dict by component.
    chemical_potential: float | dict[str, float]
    residual: float

    def component(self, name: str) -> State:
        place_of(name, list(self.components))
        return self.components[name]

    __getitem__ = component

    def density(self) -> Function:
        """The sum over the components, as a new Function."""
        first, *others = (state.density() for state in self.components.values())
        first.dat.data[:] += sum(other.dat.data_ro for other in others)
        return first

    def __repr__(self) -> str:
        return (
            f"SystemState(hamiltonian={self.hamiltonian:.10g}, chemical_potential="
            f"{self.chemical_potential}, residual={self.residual:.1e})"
        )
