"""The flows du = -i F(u) dt that couple the components of a system. They move its whole state."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..cells.kernels import CellKernels
from ..cells.laws import DensityLaw, stride_of
from ..errors import SolveFailure
from ..expressions.law_code import PART
from ..kernels.compiler import Kernels
from ..kernels.layout import StateLayout
from ..support.parallel import anywhere, total
from ..support.types import Array, Comm
from .base import LocalFlow, Portion

#: A Gauss rule on [0, 1], which gives the energy of a force of up to degree 7 exactly.
_SHARES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.c_[[1, 0]]) / 2

#: At the nodes: the increment of a noise in each lane, and a potential that all lanes share.
OwnAngles = tuple[Array | None, Array | None]


class SharedFlow(LocalFlow):
    keeps_charge, has_energy, place = True, True, 1

    @abstractmethod
    def force(self, cells: CellKernels, u: Array) -> Array:
        """The projection of F(u), as a new state."""

    def _kernels(self, cells: CellKernels, law: DensityLaw | None = None) -> Kernels:
        text, (_, block, points) = "" if law is None else law.code.text, cells.basis.groups
        macros = {"NC": cells.layout.components, "NB": block, "NQ": points}
        macros |= {"GENERATED": int(bool(text)), "NF": 0 if law is None else len(law.leaves)}
        make = partial(Kernels, "mixtures.c", cells.basis.comm, cells.lanes, text, **macros)
        return cells.kept(SharedFlow, text, make)

    def _iterate(self, cells: CellKernels, name: str, kernel: Callable[[Array], None]) -> None:
        shape = cells.basis.groups[0], cells.lanes
        left = cells.kept(SharedFlow, None, partial(np.zeros, shape, bool))
        kernel(left)
        if anywhere(cells.basis.comm, left.any()):
            lane = int(np.argmax(total(cells.basis.comm, left.any(axis=0))))
            reason = f"the {name} did not settle, as happens if it is fast beside dt, or not finite"
            raise SolveFailure(reason, lane, "Use a smaller dt.")


def _table(cells: CellKernels, of_weights: Callable[[Array], Array]) -> tuple[object, ...]:
    basis = cells.basis
    weights = cells.kept(SharedFlow, of_weights, lambda: of_weights(basis.weights))
    return basis.groups[0], basis.table, stride_of(basis.table), weights


def _roots(weights: Array) -> Array:
    return np.power.outer(weights, [0.5, -0.5])


class Mixing(SharedFlow):
    """F = Hu, for one Hermitian matrix H."""

    is_linear = is_exact = True

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = np.ascontiguousarray(matrix, complex)
        self._energies, self._vectors = np.linalg.eigh(matrix)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        duration = portion.duration
        self._times(cells, cells.kept(self, duration, partial(self._over, duration)), u)

    def _over(self, duration: float) -> np.ndarray:
        # Apart from the identity, so that a short step moves the charge by less than round-off.
        change = self._vectors * np.expm1(-1j * duration * self._energies)
        return np.asarray(np.eye(len(change)) + change @ self._vectors.conj().T)

    def _times(self, cells: CellKernels, matrix: np.ndarray, u: Array) -> None:
        self._kernels(cells).mix(cells.basis.size, matrix, u)

    def force(self, cells: CellKernels, u: Array) -> Array:
        out = u.copy()
        self._times(cells, self.matrix, out)
        return out

    def energy(self, cells: CellKernels, u: Array) -> Array:
        sums = np.zeros(cells.lanes)
        self._kernels(cells).mixed_products(cells.basis.size, self.matrix, u, sums)
        return -0.5 * sums


class CrossTurn(SharedFlow):
    """F_j = Σ_k G_jk |u_k|² u_j, for one real symmetric matrix G."""

    keeps_density = commutes_with_turns = True
    place = 0

    def __init__(self, matrix: Array) -> None:
        self.matrix = np.ascontiguousarray(matrix)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        if cells.basis.groups[2] == 1:
            return self.turn_nodes(cells, portion.duration, {}, u)
        arguments = *_table(cells, np.reciprocal), portion.duration * self.matrix, u
        self._iterate(cells, "interaction", partial(self._kernels(cells).cross_turn, *arguments))

    def turn_nodes(
        self, cells: CellKernels, duration: float, own: Mapping[int, OwnAngles], u: Array
    ) -> None:
        """If each group is one node. Some components turn by their ``own`` angles too."""
        kernels, none = self._kernels(cells), (None, None)
        angles = kernels.structs("own_angles", [own.get(j, none) for j in range(len(self.matrix))])
        kernels.turn_nodes(*_table(cells, np.reciprocal), self.matrix, duration, angles, u)

    def force(self, cells: CellKernels, u: Array) -> Array:
        basis, shape = cells.basis, (cells.basis.size, 2 * cells.lanes)
        values = np.array([basis.at_points(v.reshape(shape)) for v in cells.layout.by_component(u)])
        densities = np.square(values).reshape(len(values), -1, 2, cells.lanes).sum(axis=2)
        values *= np.tile(np.tensordot(self.matrix, densities, 1), 2)
        return np.concatenate([basis.project(each) for each in values]).reshape(u.shape)

    def energy(self, cells: CellKernels, u: Array) -> Array:
        sums = np.zeros(cells.lanes)
        self._kernels(cells).cross_integrals(*_table(cells, np.reciprocal), self.matrix, u, sums)
        return -0.25 * sums


class Reacting(SharedFlow):
    """F is any function at a point. Its ``law`` lists the two parts of F for each component."""

    def __init__(self, name: str, law: DensityLaw, keeps_charge: bool, has_energy: bool) -> None:
        self.name, self.law = name, law
        self.keeps_charge, self.has_energy = keeps_charge, has_energy

    def _bound(self, cells: CellKernels, name: str) -> Callable[..., None]:
        fields = None if self.law.fields is None else np.ascontiguousarray(self.law.fields)
        first = *_table(cells, _roots), self.law.code.numbers, fields
        return cells.kept(self, name, lambda: self._kernels(cells, self.law).bound(name, *first))

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        self._iterate(cells, self.name, partial(self._bound(cells, "react"), portion.duration, u))

    def force(self, cells: CellKernels, u: Array) -> Array:
        out = np.empty_like(u)
        self._bound(cells, "forces")(u, out)
        return out

    def energy(self, cells: CellKernels, u: Array) -> Array | float:
        if not self.has_energy:
            return 0.0
        return -_WEIGHTS @ [StateLayout.products(u, self.force(cells, s * u)) for s in _SHARES]


def conserved_by(law: DensityLaw, parts: int, points: int, comm: Comm) -> tuple[bool, bool]:
    """Whether it keeps the charge, and whether it has an energy, as trial values show."""

    def force(z: Array) -> Array:
        found = law.at({f"{PART}{index}": values for index, values in enumerate(z)})
        return np.broadcast_to(found.reshape(parts, -1), z.shape)

    def cancels(products: Array, tolerance: float) -> bool:
        unbalanced = np.abs(products.sum(axis=0)) > tolerance * np.abs(products).sum(axis=0)
        return not anywhere(comm, unbalanced.any())

    # They repeat along the points, so that no partition of the mesh changes the outcome.
    trials = np.random.default_rng(1).normal(size=(3, parts, 7))[..., np.arange(points) % 7]
    keeps_charge = has_energy = True
    with np.errstate(all="ignore"):
        for size in (1e-6, 1.0, 1e6):
            z, v, w = size * trials
            f = force(z)
            keeps_charge &= cancels(np.vstack([z[::2] * f[1::2], -z[1::2] * f[::2]]), 1e-12)
            shifted = [force(z + step * d) for d in (v, w) for step in (1e-5, -1e-5)]
            slopes = np.vstack([w * (shifted[0] - shifted[1]), v * (shifted[3] - shifted[2])])
            roundoff = 1e-9 * size * np.abs(f)
            has_energy &= cancels(np.vstack([slopes, roundoff, -roundoff]), 1e-5)
    return keeps_charge, has_energy
