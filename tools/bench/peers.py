"""The ways that people solve this equation without the package, each written to be fast."""

import time
from functools import partial

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from scipy import fft

import sldg_fd as sl
from sldg_fd import forms
from sldg_fd.equation import only_component
from sldg_fd.mesh import spaces
from sldg_fd.space.matrices import owned_rows


class PeerFailed(Exception):
    """Its solver broke down, as BiCGStab can on a stiff matrix."""


class Textbook:
    """Four fields, Firedrake's default solver, and the increment in a Function."""

    def __init__(self, problem, dt, start):
        self.real, self.imag = (f.copy(deepcopy=True) for f in start)
        self.increment = fd.Function(problem.quadrature.space)
        space = forms.four_field_space(problem)
        self.solution = fd.Function(space)
        form = forms.midpoint_residual(
            problem, fd.TrialFunction(space), (self.real, self.imag), dt, self.increment
        )
        self.solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(fd.lhs(form), fd.rhs(form), self.solution)
        )

    def advance(self, increment):
        """Take a step, and return the seconds that count."""
        started = time.perf_counter()
        self.increment.assign(increment)
        self.solver.solve()
        self.real.assign(self.solution.subfunctions[0])
        self.imag.assign(self.solution.subfunctions[2])
        return time.perf_counter() - started


def _assembled(form):
    rows = owned_rows(fd.assemble(form, mat_type="aij").petscmat)
    rows.data[np.abs(rows.data) < 1e-14 * np.abs(rows.data).max()] = 0
    rows.eliminate_zeros()
    return rows


class Careful:
    """p and q eliminated, in PETSc. Only the KSP solve is timed, not the noise or its assembly.

    ``method`` is (matrix format, Krylov method, preconditioner). Unless the Krylov method is
    "preonly", the preconditioner is that of the noise-free matrix, built once.
    """

    @staticmethod
    def methods(problem):
        found = [(f, k, "ilu") for f in ("aij", "baij", "cells") for k in ("gmres", "bcgs")]
        found += [("cells", "gmres", "pbjacobi")]
        found += [("aij", "gmres", "lu")] * (problem.dimension < 3)
        return found + [("baij", "preonly", "lu"), ("cells", "preonly", "lu")] * (
            problem.dimension == 1
        )

    @staticmethod
    def eliminate(problem, dt):
        """M and Δt (M_Q - K) / 2."""
        u, v = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)
        block = spaces.cell_nodes(problem.space).shape[1]
        mass = _assembled(forms.mass(problem, u, v))
        inverse = mass.tobsr((block, block))
        inverse.data[:] = np.linalg.inv(inverse.data)
        inverse = inverse.tocsr()
        inverse.eliminate_zeros()
        gradients = [
            _assembled(forms.gradient(problem, u, fd.Constant(axis) * v))
            for axis in np.eye(problem.dimension)
        ]
        stiffness = sum(d.T @ inverse @ d for d in gradients)
        potential = _assembled(
            forms.mass(problem, only_component(problem, "A peer").potential * u, v)
        )
        return mass, dt / 2 * (potential - (stiffness + stiffness.T) / 2)

    def __init__(self, problem, matrices, start, method):
        self.problem, (self.mass, self.shared), self.method = problem, matrices, method
        self.real, self.imag = (f.copy(deepcopy=True) for f in start)
        self.ksp = PETSc.KSP().create(fd.COMM_SELF)
        self.ksp.setType(method[1])
        self.ksp.getPC().setType(method[2])
        self.ksp.setTolerances(rtol=1e-14)
        self.ksp.setInitialGuessNonzero(method[1] != "preonly")
        self.matrix, self.noise_free = self._matrix(self.shared), self._matrix(self.shared)
        self.ksp.setOperators(
            self.matrix, self.matrix if method[1] == "preonly" else self.noise_free
        )
        self.ksp.setUp()

    def _matrix(self, imaginary):
        block = spaces.cell_nodes(self.problem.space).shape[1]
        size = {"aij": 1, "baij": 2, "cells": 2 * block}[self.method[0]]
        whole = sp.kron(self.mass, np.eye(2)) + sp.kron(imaginary, np.array([[0, -1], [1, 0]]))
        whole = whole.tocsr()
        whole.eliminate_zeros()
        whole = whole.tobsr((size, size))
        whole.sort_indices()
        pattern = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType)
        if size == 1:
            return PETSc.Mat().createAIJ(whole.shape, csr=(*pattern, whole.data), comm=fd.COMM_SELF)
        return PETSc.Mat().createBAIJ(
            whole.shape, size, csr=(*pattern, whole.data), comm=fd.COMM_SELF
        )

    def advance(self, increment):
        u, v = fd.TrialFunction(self.problem.space), fd.TestFunction(self.problem.space)
        noise = _assembled(forms.mass(self.problem, increment * u, v))
        fresh = self._matrix(self.shared + noise / 2)
        fresh.copy(self.matrix, PETSc.Mat.Structure.SAME if self.method[0] == "cells" else None)
        old = np.stack([self.real.dat.data_ro, self.imag.dat.data_ro], axis=1)
        mid, rhs = self.matrix.createVecs()
        rhs.array[:] = (self.mass @ old).ravel()
        least = np.inf
        for _ in range(3):  # with warm caches, as in a time loop
            mid.array[:] = old.ravel()
            self.matrix.assemble()  # marks the matrix as new, so that a direct solver factorises
            started = time.perf_counter()
            self.ksp.solve(rhs, mid)
            least = min(least, time.perf_counter() - started)
        if self.ksp.getConvergedReason() < 0:
            raise PeerFailed
        self.real.dat.data[:], self.imag.dat.data[:] = (2 * mid.array.reshape(-1, 2) - old).T
        return least


class SplitStep:
    """Strang splitting with FFTs on a batch of samples; inner half steps are merged.

    ``initial``, ``potential`` and each of ``modes`` lie on a uniform grid over a box with sides of
    ``length``. With ``walls``, sine transforms make those Dirichlet walls.
    """

    def __init__(self, length, initial, potential, modes, dt, dispersion=1, cubic=0, walls=False):
        self.initial, self.potential, self.cubic = initial, dt * potential, dt * cubic
        self.modes = np.sqrt(dt) * np.reshape(modes, (-1, initial.size))
        waves = [np.arange(1, n + 1) / 2 if walls else fft.fftfreq(n, 1 / n) for n in initial.shape]
        squares = sum(np.meshgrid(*[(2 * np.pi / length * k) ** 2 for k in waves], indexing="ij"))
        self.phases = dt * dispersion * squares
        self.half, self.whole = np.exp(0.5j * self.phases), np.exp(1j * self.phases)
        # SciPy's transforms are up to a quarter quicker than NumPy's.
        options = {"axes": tuple(range(-initial.ndim, 0)), "overwrite_x": True}
        pair = (fft.dstn, fft.idstn) if walls else (fft.fftn, fft.ifftn)
        self._forth, self._back = (partial(transform, **options) for transform in pair)

    def _start(self, samples, first_drift):
        spectrum = np.stack([self._forth(self.initial + 0j) * first_drift] * samples)
        self._turn, self._square = np.empty_like(spectrum), np.empty(spectrum.shape)
        return spectrum

    def _kick(self, spectrum, coefficients, potential, cubic):
        u, turn = self._back(spectrum), self._turn
        angle = (coefficients @ self.modes).reshape(u.shape)
        np.subtract(-potential, angle, out=angle)
        for part in (u.real, u.imag) if cubic else ():
            angle -= np.multiply(np.square(part, out=self._square), cubic, out=self._square)
        np.cos(angle, out=turn.real)
        np.sin(angle, out=turn.imag)
        u *= turn
        return self._forth(u)

    def run(self, samples, steps, draw):
        """``draw(step)`` gives the normals, (samples, modes)."""
        spectrum = self._start(samples, self.half)
        for step in range(steps):
            spectrum = self._kick(spectrum, draw(step), self.potential, self.cubic)
            spectrum *= self.whole if step < steps - 1 else self.half
        return self._back(spectrum)


class SplitStepWithAreas(SplitStep):
    """The package's splitting, with exact drifts by FFT. ``draw`` gives the areas too."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        share = (3 - np.sqrt(3)) / 6
        self._drifts = [np.exp(1j * s * self.phases) for s in (share, 2 * share, 1 - 2 * share)]

    def run(self, samples, steps, draw):
        (short, joined, long), halves = self._drifts, (self.potential / 2, self.cubic / 2)
        spectrum = self._start(samples, short)
        for step in range(steps):
            xi, zeta = np.split(draw(step) / 2, 2, axis=1)
            spectrum = self._kick(spectrum, xi + zeta, *halves)
            spectrum *= long
            spectrum = self._kick(spectrum, xi - zeta, *halves)
            spectrum *= joined if step < steps - 1 else short
        return self._back(spectrum)


def modes_at(noise, points):
    """Those of a FourierNoise, for points (dimension, ...)."""
    angles = noise.wavevectors @ points.reshape(len(points), -1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1) * noise.amplitudes[:, None, None]


def check_against_package(problem, dt, make_peer, steps):
    """The peer's least time for a step, once its path is known to equal the package's."""
    stepper = sl.MidpointStepper(problem, dt, seed=1)
    peer, times = make_peer((stepper.real, stepper.imag)), []
    for _ in range(steps):
        stepper.advance()
        times.append(peer.advance(stepper.increment()))
    for ours, theirs in ((stepper.real, peer.real), (stepper.imag, peer.imag)):
        if not np.abs(ours.dat.data_ro - theirs.dat.data_ro).max() < 1e-10:
            raise RuntimeError(f"{type(peer).__name__} and the package disagree.")
    return min(times)
