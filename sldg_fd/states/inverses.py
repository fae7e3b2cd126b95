"""About the inverse of the kinetic operator plus a positive potential, as a preconditioner."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..space.axes import AxisKinetic
from ..support.libraries import check_factors
from ..support.types import Array
from .hamiltonian import Hamiltonian
from .on_axes import separable_inverse

#: In 3D, factors of more unknowns than this cost more than the cycles that they save.
_MOST_FACTORISED = 20_000
_DIRECT = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_TWO_LEVELS = {"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 3, "mg_coarse_pc_type": "gamg"}


def inverse_with(hamiltonian: Hamiltonian, potential: Array) -> Callable[[Array], Array]:
    """For a real vector, or for its real and imaginary parts as two columns."""
    if isinstance(hamiltonian.operator, AxisKinetic):
        return separable_inverse(hamiltonian.operator, potential + hamiltonian.gauge_energy)
    return _AssembledInverse(hamiltonian, potential)


class _AssembledInverse:
    def __init__(self, hamiltonian: Hamiltonian, potential: Array) -> None:
        size = hamiltonian.problem.unknowns
        is_large = hamiltonian.problem.dimension == 3 and size > _MOST_FACTORISED
        if is_complex := hamiltonian.operator.gauge is not None and not is_large:
            matrix = hamiltonian.complex_matrix(potential)
        else:
            matrix = hamiltonian.matrix(potential + hamiltonian.gauge_energy)
        self._is_complex = is_complex
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._pc, (self._x, self._y) = PETSc.PC().create(matrix.comm), matrix.createVecs()
        self._pc.setOperators(matrix)
        chosen = _TWO_LEVELS | {"pc_mg_galerkin": "both"} if is_large else _DIRECT
        options = OptionsManager(chosen, default_prefix="sldg_fd_ground_")
        if is_large:
            self._pc.setOptionsPrefix(options.options_prefix)  # the levels take it when made
            self._pc.setType("mg")
            self._pc.setMGLevels(2)
            self._pc.setMGInterpolation(1, hamiltonian.operator.continuous_subspace)
        options.set_from_options(self._pc)
        with options.inserted_options():
            check_factors(self._pc, "the Hamiltonian")
            self(np.zeros(matrix.getLocalSize()[0]))  # which sets up the levels

    def __call__(self, defect: Array) -> Array:
        if defect.ndim > 1 and not self._is_complex:
            return np.stack([self(column) for column in defect.T], axis=1)
        self._x.array_w = defect.ravel()
        self._pc.apply(self._x, self._y)
        return np.array(self._y.array_r).reshape(defect.shape)
