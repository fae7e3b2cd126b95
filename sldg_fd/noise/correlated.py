"""Karhunen–Loève modes of a covariance on any domain.

A pivoted Cholesky factorisation picks landmark points z_j. The modes are combinations of
C(x, z_j), so they are functions of position alone and serve any mesh of the domain.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ..errors import warn_accuracy
from ..mesh import geometry, spaces
from ..mesh.quadrature import Quadrature
from ..support.agreement import collective, ranks_of
from ..support.arguments import fraction, non_negative_number, real_array, whole_number
from ..support.firedrake_types import Mesh
from ..support.limits import check_free_memory
from ..support.parallel import anywhere, largest, shared_errors, total
from ..support.types import Array
from .base import Noise, Synthesis
from .brownian import normals
from .covariance import Covariance, axis_periods
from .synthesis import TableSum

_CHUNK = 4096  # points evaluated at once
_SAME_EIGENVALUE = 1e-4


class CorrelatedNoise(Noise):
    """Noise with E W(1, x) W(1, y) ≈ variance · ρ(|x - y| / correlation_length).

    ``captured`` is the share that the ``count`` modes really hold, and ``eigenvalues`` is ∫g_m².

    Args:
        mesh: any mesh of the domain with cells no larger than about the correlation length.
        covariance: ρ: "matern", "gaussian", or a function of an array of scaled distances.
        correlation_length: the length by which distances are scaled.
        variance: of W at time 1, before the series is cut.
        keep: the share of that variance, integrated over the domain, that the modes must hold.
        smoothness: Matérn's ν; 2.5 by default.
        max_rank: the most points to build the modes from, before giving up.

    Example:
        >>> noise = sl.CorrelatedNoise(mesh, correlation_length=4, keep=0.9)
    """

    @collective(ranks_of("mesh"))
    def __init__(
        self,
        mesh: Mesh,
        covariance: str | Callable[[Array], Array] = "matern",
        *,
        correlation_length: float,
        variance: float = 1.0,
        keep: float = 0.99,
        smoothness: float | None = None,
        max_rank: int = 2000,
    ) -> None:
        geometry.check_mesh(mesh)
        keep, comm = fraction("keep", keep), mesh.comm
        # Without variance, the modes are those of variance 1 times 0, so a sweep keeps its draws.
        present = non_negative_number("variance", variance) > 0
        self._covariance = Covariance(
            mesh, covariance, correlation_length, variance if present else 1.0, smoothness
        )
        self._correlation_length = float(correlation_length)
        self._box = geometry.bounding_box(mesh)
        self._landmarks, factor = self._pick_landmarks(
            Quadrature(mesh, 4), keep, whole_number("max_rank", max_rank, 1)
        )

        # Other points than the landmarks came from, or the captured share would flatter.
        judge, rank = Quadrature(mesh, 6), len(factor)
        gram = np.zeros((rank, rank))
        with shared_errors(comm):
            for rows, columns in self._columns(judge.points):
                features = solve_triangular(factor, columns.T, lower=True)
                gram += (features * judge.weights[rows]) @ features.T
        eigenvalues, vectors = comm.bcast(np.linalg.eigh(total(comm, gram)))
        eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
        volume = float(judge.integrate(np.ones(judge.size)))
        shares = np.cumsum(eigenvalues) / (volume * self._covariance.at_zero)
        if shares[-1] < keep:
            raise ValueError(
                f"With {rank} landmarks on this mesh the modes hold only {shares[-1]:.2%} of the "
                f"variance, not {keep:.2%}. Lower keep, use a finer mesh or a longer correlation "
                f"length, or raise max_rank (now {max_rank})."
            )
        vectors = _canonical_basis(eigenvalues, vectors, int(np.argmax(shares >= keep)) + 1)
        self.count = vectors.shape[1]
        self.captured = float(shares[self.count - 1])
        self.eigenvalues = present * eigenvalues[: self.count]
        self._combinations = present * solve_triangular(factor, vectors, lower=True, trans="T")

    __essentials__ = property(lambda self: self.count)

    def __repr__(self) -> str:
        return f"CorrelatedNoise({self.count} modes with {self.captured:.2%} of the variance)"

    def at(self, points: ArrayLike) -> Array:
        """The modes at any points: (points, modes)."""
        points, dimension = real_array("points", points), self._landmarks.shape[1]
        if points.ndim == 1 and dimension == 1:
            points = points[:, None]
        if points.ndim != 2 or points.shape[1] != dimension:
            raise ValueError(f"points must have shape (n, {dimension}), not {points.shape}.")
        table = np.empty((len(points), self.count))
        for rows, columns in self._columns(points):
            table[rows] = columns @ self._combinations
        return table

    def check(self, quadrature: Quadrature, degree: int) -> None:
        mesh, (lower, upper) = quadrature.mesh, self._box
        if (
            spaces.dimension(mesh) != len(lower)
            or (
                np.abs(np.subtract(geometry.bounding_box(mesh), self._box)) > 0.1 * (upper - lower)
            ).any()
            or not np.allclose(axis_periods(mesh), self._covariance.periods, rtol=1e-7, atol=0)
        ):
            raise ValueError(
                "This CorrelatedNoise was built for another domain; build it on a mesh with the "
                "same extent and periodicity."
            )
        if largest(mesh.comm, geometry.cell_extents(mesh)) > 2 * (degree + 1) * (
            self._correlation_length
        ):
            warn_accuracy(
                "The mesh cannot resolve the noise: its nodes are over two correlation lengths "
                "apart. Refine it or raise the degree."
            )

    def synthesis(self, quadrature: Quadrature) -> Synthesis:
        return TableSum(self.at(quadrature.points), quadrature)

    def _columns(self, points: Array) -> Iterator[tuple[slice, Array]]:
        for start in range(0, len(points), _CHUNK):
            rows = slice(start, start + _CHUNK)
            yield rows, self._covariance(points[rows], self._landmarks)

    def _pick_landmarks(self, rule: Quadrature, keep: float, max_rank: int) -> tuple[Array, Array]:
        """The landmarks, and the Cholesky factor of the covariance between them."""
        comm, points, (lower, upper) = rule.mesh.comm, rule.points, self._box
        peak = self._covariance.at_zero
        residual = np.full(rule.size, peak)
        # Far enough past the request that the leading modes are near the true eigenfunctions.
        goal = (1 - keep) / 4 * rule.integrate(residual)
        # Symmetric meshes are full of ties; break them by position, never by numbering.
        slant = np.array([1.0, 0.7548776662, 0.5698402910])[: points.shape[1]]
        preference = 1 + 0.01 * np.sin(37.1 * ((points - lower) / (upper - lower)) @ slant + 0.3)
        columns, landmarks, rows = np.empty((16, rule.size)), [], list[Array]()
        while len(rows) < max_rank and rule.integrate(residual) > goal:
            score, rank = residual * preference, len(rows)
            best = int(np.argmax(score)) if rule.size else 0
            owner = int(np.argmax(comm.allgather(score[best] if rule.size else -np.inf)))
            mine = comm.rank == owner
            point, row, pivot = comm.bcast(
                (points[best], columns[:rank, best], residual[best]) if mine else None, owner
            )
            if pivot < 1e-12 * peak:
                break
            if rank == len(columns):
                what = f"More than {rank} landmarks on this mesh"
                remedy = "build the noise on a coarser mesh of the domain. Its modes serve any mesh"
                check_free_memory(comm, 2 * columns.nbytes, what, remedy)
                columns = np.concatenate([columns, np.empty_like(columns[: rank // 2])])
            with shared_errors(comm):
                column = self._covariance(point[None], points)[0]
            columns[rank] = (column - row @ columns[:rank]) / np.sqrt(pivot)
            residual -= columns[rank] ** 2
            if anywhere(comm, (residual < -1e-8 * peak).any()):
                raise ValueError(
                    "The covariance is not positive definite on this domain, so no field has it; "
                    'use "matern", "gaussian" or another valid correlation function.'
                )
            landmarks.append(point)
            rows.append(np.append(row, np.sqrt(pivot)))
        return np.array(landmarks), np.array([np.pad(r, (0, len(rows) - len(r))) for r in rows])


def _canonical_basis(eigenvalues: Array, vectors: Array, least: int) -> Array:
    """At least ``least`` eigenvectors, in whole clusters, with a basis that round-off cannot turn.

    Inside a cluster of equal eigenvalues LAPACK returns any rotation. Orthogonalising the
    projections of fixed probe vectors settles that, and the signs too.
    """
    gaps = eigenvalues[:-1] - eigenvalues[1:] > _SAME_EIGENVALUE * eigenvalues[:-1]
    ends = np.append(np.flatnonzero(gaps) + 1, len(eigenvalues))
    ends = ends[: np.searchsorted(ends, least) + 1]
    probes = normals(0, 0, int(np.diff(ends, prepend=0).max()), len(vectors)).T
    clusters = []
    for cluster in np.split(vectors, ends, axis=1)[:-1]:
        rotation, triangle = np.linalg.qr(cluster.T @ probes[:, : cluster.shape[1]])
        clusters.append(cluster @ (rotation * np.sign(np.diag(triangle))))
    return np.concatenate(clusters, axis=1)
