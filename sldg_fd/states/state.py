"""A stationary state, as users see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import firedrake as fd

from ..expressions.data import computed
from ..mesh import spaces
from ..storage.packed import packed, unpacked
from ..support.firedrake_types import Function

_PARTS = "real", "imag"


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """It serves wherever a field does, and in ``plot.density``. It is real, so ``imag`` is 0."""

    real: Function
    imag: Function
    hamiltonian: float
    #: μ in Hu = μu. The state turns like exp(iμt) if the dispersion is positive, else exp(-iμt).
    chemical_potential: float
    #: ‖Hu - μu‖ / ‖u‖ in L², over the kinetic and the nonlinear energy of a unit of charge.
    residual: float

    as_real_field = property(lambda self: self.real)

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
        plain = {name: value for name, value in vars(self).items() if name not in _PARTS}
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
