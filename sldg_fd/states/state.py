"""A stationary state, as users see it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partialmethod
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from ..equation import equation_of, only_component
from ..equation.problem import Problem
from ..expressions.complex_data import has_parts, is_pair
from ..expressions.data import computed, is_function
from ..kernels.layout import BatchState
from ..mesh import spaces
from ..observables import Meter, Observable, of_one_sample, parse_observables
from ..reading.fields import FieldReader
from ..storage.packed import packed, unpacked
from ..storage.result_file import read_result, write_result
from ..support.agreement import collective
from ..support.firedrake_types import Function
from ..support.names import place_of
from ..support.parallel import largest
from ..support.types import Comm, PathLike
from .on_axes import on_axes_if_quicker

_PARTS, _NUMBERS = ("real", "imag"), ("hamiltonian", "chemical_potential", "residual")


def _ranks(arguments: Mapping[str, Any]) -> Comm:
    return arguments["self"].real.function_space().mesh().comm


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A stationary state, from ``ground_state``, ``eigenstates`` or ``load_state``.

    It serves wherever a field does, also as ``initial`` on another mesh. Its sums and products with
    numbers, fields and other states are complex fields. Without a vector potential, a rotation or
    a system it is real.

    Example:
        >>> kicked = problem.replace(initial=state * (lambda x, y: np.exp(1j * x)))
    """

    #: The real part of u, a Firedrake Function.
    real: Function
    #: Its imaginary part.
    imag: Function
    #: The physicist's energy.
    hamiltonian: float
    #: μ in Hu = μu. The state turns like exp(iμt) if the dispersion is positive, else exp(-iμt).
    chemical_potential: float
    #: ‖Hu - μu‖ / ‖u‖ in L², over the kinetic and the nonlinear energy of a unit of charge.
    residual: float
    #: The problem that it solves, or its component of the system. A pickle does not hold that.
    problem: Problem | None = None
    #: Whether a system's terms act on it, which its ``problem`` does not hold.
    is_coupled: bool = False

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

    @collective(_ranks)
    def measure(self, observable: Observable, problem: Problem | None = None) -> Any:
        """One observable of this state: any that ``run_ensemble`` takes.

        Args:
            problem: the equation in which to measure it, by default the one that it solves.

        Example:
            >>> width = state.measure(sl.DensityIntegral(lambda x, y: x**2))
        """
        if (problem := problem or self.problem) is None:
            raise ValueError(
                "A state from a file or a pickle does not know its equation; give "
                "measure a Problem as its second argument."
            )
        is_ours = only_component(problem, "measure").function_space == self.real.function_space()
        problem = problem if is_ours else problem.replace(initial=self)
        discrete = on_axes_if_quicker(problem)
        u = discrete.basis.read(self.real, self.imag) if is_ours else discrete.initial_state()
        wanted = parse_observables(equation_of(problem), {"measured": observable})
        found = Meter(discrete, 1)(wanted, BatchState([0], 0, 0.0, u[..., None]))
        return of_one_sample(found["measured"])

    @collective(_ranks, writes="path")
    def save(self, path: PathLike) -> None:
        """Write the state and its mesh to one HDF5 file, for ``load_state``, on all ranks."""
        space, tree = self.real.function_space(), {name: getattr(self, name) for name in _NUMBERS}
        parts = [fd.Function(space, name=name).assign(getattr(self, name)) for name in _PARTS]
        tree["field_times"], mesh = np.zeros(1), space.mesh()
        write_result(path, tree, mesh, [parts], 16 * space.dim(), {}, mesh.comm, "state")

    def _combined(self, operation: Callable[[Any, Any], Any], other: Any) -> Any:
        if is_function(other):
            reader = FieldReader(self.real.function_space().mesh())
            real, imag = reader.complex_parts("The function", other, "position", in_forms=True)
            other = real + 1j * imag
        elif isinstance(other, np.generic):
            other = other.item()
        elif isinstance(other, tuple) and is_pair(other):
            other = other[0] + 1j * other[1]
        elif has_parts(other):
            other = other.real + 1j * other.imag
        return operation(self.real + 1j * self.imag, other)  # type: ignore[operator]

    __array_ufunc__ = None  # so that NumPy's numbers leave a product to the state
    __add__ = __radd__ = partialmethod(_combined, operator.add)
    __mul__ = __rmul__ = partialmethod(_combined, operator.mul)
    __sub__ = partialmethod(_combined, operator.sub)
    __rsub__ = partialmethod(_combined, lambda ours, theirs: theirs - ours)
    __truediv__ = partialmethod(_combined, operator.truediv)
    __neg__ = partialmethod(_combined, operator.mul, -1)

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
                    "but not its field. Use state.save and load_state."
                )
            vars(self).update(zip(_PARTS, unpacked(*self._packed)))
            return vars(self)[name]


@collective(lambda arguments: arguments["comm"])
def load_state(path: PathLike, comm: Comm = fd.COMM_WORLD) -> State:
    """Read a file of ``State.save``, on any number of ranks.

    Args:
        path: the file.
        comm: the MPI ranks that will share its mesh.

    Returns:
        A ``State`` on the stored mesh. It serves as ``initial`` on any mesh of that region.

    Example:
        >>> state.save("ground.h5")
        >>> again = problem.replace(initial=sl.load_state("ground.h5"))
    """
    tree, fields = read_result(path, lambda _: _PARTS, comm, "state")
    real, imag = (computed(fields[name][0]) for name in _PARTS)
    return State(real, imag, *(tree[name] for name in _NUMBERS))


@dataclass(frozen=True, eq=False, repr=False)
class SystemState:
    """A system's ground state. ``state.component(name)`` and ``state[name]`` give a State."""

    #: A ``State`` by name. The Hamiltonian of each leaves out the system's own terms.
    components: dict[str, State]
    #: The physicist's energy of the whole.
    hamiltonian: float
    #: One number if the total charge was given, and else a dict by component.
    chemical_potential: float | dict[str, float]
    #: As for a ``State``.
    residual: float

    def component(self, name: str) -> State:
        """The state of one component."""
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
