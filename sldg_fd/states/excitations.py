"""The Bogoliubov excitations of a stationary state, through SLEPc.

On real and imaginary parts, a small change x of the state obeys ẋ = -iAx, where A is the Hessian of
the Hamiltonian less μ times the charge. So iA has the eigenvalues ±iω.
"""

from typing import NamedTuple, cast

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..errors import ConvergenceError, warn_accuracy
from ..kernels.layout import StateLayout
from ..space import MeshSpace
from ..support.agreement import collective, ranks_of
from ..support.arguments import whole_number
from ..support.blocks import block_diagonal
from ..support.firedrake_types import Function, Mat, Vec
from ..support.libraries import check_factors, shell_matrix
from ..support.limits import MOST_EXCITATIONS, check_count
from ..support.parallel import free_garbage, total
from ..support.types import Array
from .hamiltonian import Hamiltonian
from .landscape import Landscape
from .spectrum import SAME_LEVEL, check_memory, slepc
from .state import State

_LARGEST_RESIDUAL, _STEP = 1e-4, 1e-5
#: Beside the state's energy scale. A free motion has the root of the mesh's error as its frequency.
_NEARLY_ZERO = 1e-2


class Field(NamedTuple):
    real: Function
    imag: Function


class Mode(NamedTuple):
    """The state changes by u exp(-iωt) + conj(v) exp(iωt), times its own turning phase.

    That is for a negative dispersion; for a positive one, time runs backwards. ∫|u|² - |v|² is 1.
    """

    frequency: float
    u: Field
    v: Field


class Excitations(NamedTuple):
    frequencies: Array
    modes: list[Mode]


@collective(ranks_of("state"))
def excitations(state: State, count: int) -> Excitations:
    """The ``count`` slowest small oscillations about a ground state of one component.

    The free turn of the phase is left out. Any other free motion, such as a soliton's, has a
    frequency near 0.

    Args:
        state: from ``ground_state``.
        count: how many.

    Returns:
        The ``frequencies``, which rise, and a ``Mode`` for each, with Bogoliubov's ``u`` and ``v``.

    Example:
        >>> frequencies, modes = sl.excitations(sl.ground_state(problem), 3)
    """
    if not isinstance(state, State) or state.problem is None or state.is_coupled:
        raise TypeError(
            "excitations takes what ground_state gives for one Problem. A system's state or a "
            "pickled one will not do."
        )
    problem, count = state.problem, whole_number("count", count, 1)
    check_count("count", count, min(MOST_EXCITATIONS, problem.unknowns - 1))
    check_memory(2 * count, 2 * problem.unknowns, problem.mesh.comm)
    landscape = Landscape(problem, [1.0], assembled=True)
    (hamiltonian,) = landscape.parts
    u = hamiltonian.basis.read(state.real, state.imag)
    landscape.charges[:] = landscape.dot(u, u)
    if not (slope := landscape.slope(u[None])).residual < _LARGEST_RESIDUAL:
        raise ValueError(
            f"The state is not stationary for its problem's present data: its residual is "
            f"{slope.residual:.1e}. Call ground_state again, with the default tolerance."
        )
    hessian = _Hessian(hamiltonian, u, slope.chemical_potentials[0])
    basis = _slow_subspace(hessian, 2 * count + 2, 0.1 * slope.scale)
    found = _modes_in(hessian, basis, u, slope.scale)[:count]
    free_garbage(problem.mesh.comm)
    modes = []
    for frequency, x in found:
        pair = x[:, 0] + 1j * x[:, 1], x[:, 0] - 1j * x[:, 1]
        parts = [np.c_[each.real, each.imag] for each in pair]
        modes.append(Mode(frequency, *(Field(*hamiltonian.fields(each)) for each in parts)))
    hamiltonian.warn_if_unresolved(f"excitation {count - 1}", parts[0])
    return Excitations(np.array([mode.frequency for mode in modes]), modes)


class _Hessian:
    def __init__(self, hamiltonian: Hamiltonian, u: Array, chemical_potential: float) -> None:
        self.hamiltonian, self._values = hamiltonian, hamiltonian.basis.at_points(u)
        density = np.square(self._values).sum(axis=1)
        self._potential = hamiltonian.potential + hamiltonian.interaction(density)
        self._potential -= chemical_potential
        above, below = (hamiltonian.interaction(density * (1 + s), True) for s in (_STEP, -_STEP))
        #: Twice the derivative of the local interaction.
        self._response = (above - below) / (_STEP * (density + 1e-300))
        self._local = self.shifted(0.0)

    def shifted(self, shift: float) -> Mat:
        """A + i shift, without any term of long range."""
        basis, values, pieces = self.hamiltonian.basis, self._values.T, []
        for j, k in np.ndindex(2, 2):
            blocks = basis.weighted_blocks(self._response * values[j] * values[k])
            blocks = blocks + (j - k) * shift * np.eye(basis.block)
            pieces.append(sp.kron(block_diagonal(blocks), np.outer(*np.eye(2)[[j, k]]), "csr"))
        return cast("MeshSpace", self.hamiltonian.space).complex_matrix(
            self._potential, sp.csr_array(sum(pieces))
        )

    def __call__(self, x: Array) -> Array:
        """For the real and the imaginary part in turn."""
        given, product = self._local.createVecs()
        given.array_w = x
        self._local.mult(given, product)
        return np.asarray(product.array_r + self.far(x))

    def far(self, x: Array) -> Array:
        basis = self.hamiltonian.basis
        if not self.hamiltonian.reaches_far:
            return np.zeros_like(x)
        change = 2 * (self._values * basis.at_points(x.reshape(-1, 2))).sum(axis=1)
        return basis.project(self.hamiltonian.far_potential(change)[:, None] * self._values).ravel()


def _times_i(x: Array) -> Array:
    return StateLayout.times_i(x.reshape(len(x) // 2, 2, *x.shape[1:])).reshape(x.shape)


def _slow_subspace(hessian: _Hessian, size: int, shift: float) -> Array:
    """The columns span the eigenvectors of iA that lie nearest to the real number ``shift``."""
    library, matrix = slepc(), hessian.shifted(shift)
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(
        shell_matrix(matrix.getSizes(), lambda x: hessian(x) + shift * _times_i(x), matrix.comm),
        matrix,
    )
    solver.setType("gmres" if hessian.hamiltonian.reaches_far else "preonly")
    solver.setTolerances(rtol=1e-12)
    solver.setGMRESRestart(200)
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    check_factors(solver.getPC(), "the equation of the excitations")
    given, found = matrix.createVecs()

    def inverse(x: Array) -> Array:
        given.array_w = shift * _times_i(x)  # SLEPc wants eigenvalues of order 1, in any unit
        solver.solve(given, found)
        return np.array(found.array_r)

    eps, vectors, sizes = library.EPS().create(matrix.comm), list[Vec](), list[float]()
    try:
        eps.setOperators(shell_matrix(matrix.getSizes(), inverse, matrix.comm))
        eps.setProblemType(library.EPS.ProblemType.NHEP)
        eps.setTolerances(1e-10, 1000)
        # One Krylov space holds one mode of each level, so look again beside those found.
        while len(vectors) < matrix.getSize()[0]:
            eps.setDimensions(wanted := max(size - len(vectors), 2))
            if vectors:
                eps.setDeflationSpace(vectors)
            eps.solve()
            if eps.getConverged() < wanted:
                raise ConvergenceError("SLEPc did not find the excitations; ask for fewer.")
            new = [abs(eps.getEigenvalue(index)) for index in range(eps.getConverged())]
            if vectors and max(new) < (1 + SAME_LEVEL) * sorted(sizes)[-size]:
                break
            vectors, sizes = vectors + eps.getInvariantSubspace(), sizes + new
        return np.transpose([np.array(vector.array_r) for vector in vectors])
    finally:
        eps.destroy()


def _modes_in(
    hessian: _Hessian, basis: Array, u: Array, scale: float
) -> list[tuple[float, np.ndarray]]:
    """Each frequency with its complex x, (unknowns, 2), which turns like exp(-iωt)."""
    comm, state = hessian.hamiltonian.comm, u.ravel()
    # A turn of the phase and a change of the charge are no oscillations.
    basis = basis @ scipy.linalg.null_space(total(comm, np.c_[state, _times_i(state)].T @ basis))
    forces = np.transpose([hessian(column) for column in basis.T])
    energy, pulls, charge = (
        total(comm, a.T @ b) for a, b in [(basis, forces), (state, forces), (state, state)]
    )
    norm = -1j * total(comm, basis.T @ _times_i(basis))
    values, vectors = scipy.linalg.eig(energy, norm)
    if (growth := np.abs(values.imag).max()) > _NEARLY_ZERO * scale:
        warn_accuracy(
            f"The state is unstable: a small change grows at the rate {growth:.3g}. Its frequency "
            "is listed without that."
        )
    norms = np.einsum("ij,ik,kj->j", vectors.conj(), norm, vectors).real
    is_still = np.abs(values.imag) > 1e-7 * np.abs(values)
    chosen = np.flatnonzero(np.where(is_still, values.imag, norms) > 0)
    found = list[tuple[float, np.ndarray]]()
    for index in chosen[np.argsort(np.abs(values[chosen]))]:
        x = vectors[:, index]
        if not is_still[index]:
            for frequency, other in found:  # inside a level they are not yet orthogonal
                if abs(frequency - values[index].real) < 1e-6 * abs(frequency):
                    x = x - 2 * (other.conj() @ norm @ x) * other
            x = x / np.sqrt(2 * (x.conj() @ norm @ x).real)
        found.append((float(values[index].real), x))
    found.sort(key=lambda pair: pair[0])
    modes = []
    for frequency, x in found:
        # The change of the density makes the phase oscillate too.
        turn = pulls @ x / (1j * frequency * charge) if abs(frequency) > 1e-7 * scale else 0.0
        modes.append((frequency, (basis @ x + turn * _times_i(state)).reshape(-1, 2)))
    return modes
