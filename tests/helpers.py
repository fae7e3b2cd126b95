"""Meshes, problems and reference schemes that several test files use."""

import os
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from scipy.optimize import newton_krylov

import sldg_fd as sl
from sldg_fd import terms
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.equation import only_component
from sldg_fd.schemes import Integrator
from sldg_fd.space import discretise

ROOT = Path(__file__).parent.parent
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
CELLS = list(DIMENSIONS)
TWO_PI = 2 * np.pi
#: For tests that give ``time=`` to all their problems, also to those that stand still.
SPARE_TIME = pytest.mark.filterwarnings("ignore:time= was given")
STEPPERS = {"midpoint": sl.MidpointStepper, "splitting": sl.SplittingStepper}


def box_mesh(cell, n, length=TWO_PI, periodic=True, comm=fd.COMM_WORLD):
    if cell == "interval":
        return (fd.PeriodicIntervalMesh if periodic else fd.IntervalMesh)(n, length, comm=comm)
    if DIMENSIONS[cell] == 2:
        make = fd.PeriodicSquareMesh if periodic else fd.SquareMesh
        return make(n, n, length, quadrilateral=cell == "quadrilateral", comm=comm)
    make = fd.PeriodicBoxMesh if periodic else fd.BoxMesh
    return make(n, n, n, length, length, length, hexahedral=cell == "hexahedron", comm=comm)


def graded_box(*cells, comm=fd.COMM_WORLD):
    """From 0 to 2π along each axis, with walls."""
    ticks = [TWO_PI * np.linspace(0, 1, count + 1) ** 1.3 for count in cells]
    if len(cells) == 2:
        return fd.TensorRectangleMesh(*ticks, quadrilateral=True, comm=comm)
    mesh = fd.BoxMesh(*cells, 1, 1, 1, hexahedral=True, comm=comm)
    mesh.coordinates.dat.data[:] = TWO_PI * mesh.coordinates.dat.data**1.3
    return mesh


def distort(mesh, amount=0.2):
    """Move the vertices of a 2π box smoothly, so that no two cells are alike."""
    x = mesh.coordinates.dat.data
    x += amount * np.sin(x) * (1 + 0.5 * np.cos(x[..., ::-1] if x.ndim > 1 else x))
    return mesh


def phase(mesh, wavevector=(1, 1, 1)):
    x = fd.SpatialCoordinate(mesh)
    return fd.dot(fd.Constant(np.array(wavevector[: len(x)], dtype=float)), x)


def generic_problem(mesh, degree=2, strength=0.5, **options):
    """Nothing about it is symmetric or polynomial."""
    a, b, c = phase(mesh), phase(mesh, (1, -1, 0)), fd.Constant(strength)
    options.setdefault("initial", (fd.exp(fd.sin(a)), fd.cos(b + 0.3)))
    options.setdefault("potential", fd.cos(b) + 0.2)
    options.setdefault("noise", sl.ModalNoise([c * fd.cos(a), c * fd.sin(b + 1)]))
    return sl.Problem(mesh, degree, **options)


def line_problem(cells=16, degree=2, comm=fd.COMM_WORLD, **options):
    return generic_problem(box_mesh("interval", cells, comm=comm), degree, **options)


def plane_wave(mesh, degree, wavevector=(1, 1, 1), potential=0.0, sigma=None, **options):
    """A problem, and its exact solution in the form that the studies take."""
    k = np.array(wavevector[: mesh.geometric_dimension], dtype=float)
    if sigma is not None:
        options["noise"] = sl.ModalNoise([sigma])
    start = phase(mesh, k)
    problem = sl.Problem(mesh, degree, (fd.cos(start), fd.sin(start)), potential, **options)

    def exact(x, t, beta):
        angle = fd.dot(fd.Constant(k), x) + fd.Constant((k @ k - potential) * t)
        angle -= fd.Constant(sigma or 0.0) * beta[0]
        return fd.cos(angle), fd.sin(angle)

    return problem, exact


def distance(first, second):
    """The L² distance between two (real, imaginary) pairs, the first of them Functions."""
    degree = 2 * first[0].ufl_element().degree() + 4
    squares = sum((a - b) ** 2 for a, b in zip(first, second))
    return np.sqrt(abs(fd.assemble(squares * fd.dx(degree=degree))))


def fields(stepper):
    return stepper.real, stepper.imag


def values(stepper):
    return np.array([f.dat.data_ro for f in fields(stepper)])


def complex_values(stepper):
    return [1, 1j] @ values(stepper)


def advance(stepper, steps):
    for _ in range(steps):
        stepper.advance()
    return stepper


def field_moments(result):
    """Numbers that tell two sets of field statistics apart, on any partition of the mesh."""
    probe = fd.exp(fd.sin(phase(result.mesh, (1, 2, 3)) + 0.4))
    moments = []
    for time in result.field_times:
        at = result.fields_at(time)
        for f in (*at.mean_field, at.mean_density, at.density_variance):
            moments.append(fd.assemble(f * probe * fd.dx(degree=5)))
    return np.array(moments)


def assert_same_result(found, expected, tolerance=1e-10):
    assert found.samples == expected.samples
    np.testing.assert_array_equal(found.times, expected.times)
    assert set(found.mean) == set(expected.mean)
    for name in expected.mean:
        for a, b in ((found.mean, expected.mean), (found.stderr, expected.stderr)):
            np.testing.assert_allclose(a[name], b[name], rtol=tolerance, atol=tolerance)
    names = expected.components
    for pair in [[r.component(name) for r in (found, expected)] for name in names] or [
        (found, expected)
    ]:
        np.testing.assert_allclose(*map(field_moments, pair), rtol=tolerance, atol=tolerance)


def solve_residual(residual, unknown):
    """Newton-Krylov needs only the residual; the Jacobian's 14 kernels take long to compile."""
    assembler, defect = get_assembler(residual), fd.Cofunction(unknown.function_space().dual())

    def evaluate(vector):
        with unknown.dat.vec_wo as values:
            values.array[:] = vector
        with assembler.assemble(tensor=defect).dat.vec_ro as values:
            return values.array_r.copy()

    with unknown.dat.vec_ro as last:
        guess = last.array_r.copy()
    options = {"method": "gmres", "inner_maxiter": 500, "line_search": None, "rdiff": 1e-6}
    evaluate(newton_krylov(evaluate, guess, f_tol=1e-13, maxiter=30, **options))


class FourField:
    """The public four-field form, solved as it stands, with the modes summed in UFL."""

    def __init__(self, problem, dt, seed=0):
        self.problem, self.dt, self.seed, self.step = problem, dt, seed, 0
        self.real, self.imag = fields(sl.MidpointStepper(problem, dt))
        self.unknown = fd.Function(sl.forms.four_field_space(problem))
        self.draws = fd.Constant(np.zeros(max(problem.modes, 1)))
        modes = [] if problem.noise is None else problem.noise.inputs
        increment = sum((self.draws[m] * g for m, g in enumerate(modes)), fd.Constant(0))
        self.form = self.residual(fd.Constant(dt), increment)

    def residual(self, dt, increment):
        return sl.forms.midpoint_residual(self.problem, self.unknown, fields(self), dt, increment)

    def advance(self):
        if self.problem.modes:
            bound = max(np.sqrt(4 * abs(np.log(self.dt))), 4)
            normals = sl.normals(self.seed, 0, self.step + 1, self.problem.modes)[-1]
            self.draws.assign(np.sqrt(self.dt) * np.clip(normals, -bound, bound))
        self.problem.set_time((self.step + 0.5) * self.dt)
        solve_residual(self.form, self.unknown)
        for ours, theirs in zip(fields(self), self.unknown.subfunctions[::2]):
            ours.dat.data[:] = theirs.dat.data_ro
        self.step += 1


@contextmanager
def cut_after(calls, owner, name):
    """The block must end with an error, which a method raises after so many calls."""
    original, allowed = getattr(owner, name), iter(range(calls))

    def failing(*arguments):
        if next(allowed, None) is None:
            raise RuntimeError("cut")
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(RuntimeError, match="cut"):
        patch.setattr(owner, name, failing)
        yield


def python_command(*arguments, ranks=1):
    launcher = [shutil.which("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def child_environment(**changes):
    return {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}", **changes}


def run_python(*arguments, ranks=1, check=True, **options):
    options.setdefault("env", child_environment())
    done = subprocess.run(
        python_command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def distributed(dense, block=1):
    """As a PETSc matrix, and this rank's rows. Of three ranks, the second has none."""
    world, cells = fd.COMM_WORLD, len(dense) // block
    ends = block * np.array([0, cells] if world.size == 1 else [0, cells // 3, cells // 3, cells])
    own = slice(*ends[world.rank : world.rank + 2])
    rows = sp.csr_array(dense[own])
    sizes = ((rows.shape[0], len(dense)),) * 2
    return PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data)), own


def scattered(size):
    random = np.random.default_rng(1)
    return random.normal(size=(size, size)) * (random.random((size, size)) < 0.4)


def unresolved(action, *figures):
    """The outcome, and the text of the one warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcome = action()
    (message,) = [str(w.message) for w in caught if issubclass(w.category, sl.ResolutionWarning)]
    for name in figures:
        assert name in outcome.resolution.exceeded
        # A stepper warns as soon as it can, and its figure may grow afterwards.
        assert hasattr(outcome, "advance") or outcome.resolution.describe(name) in message
    return outcome, message


def advised_dt(message):
    return float(re.search(r"Use dt = (\S+)", message)[1])


@contextmanager
def registered(term):
    terms.TERMS.append(term)
    try:
        yield
    finally:
        terms.TERMS.remove(term)


def check_in_ensembles_and_checkpoints(problem, scheme, folder, other):
    """``other`` has arguments of a run that the checkpoint must refuse."""

    def run(**options):
        settings = {"problem": problem, "scheme": scheme, "keep_states": True, "batch_size": 2}
        return sl.run_ensemble(dt=0.01, t_end=0.05, samples=3, seed=4, **settings | options)

    expected, path = run(batch_size=8), folder / "run.h5"
    with cut_after(9, BatchRunner, "advance"):
        run(checkpoint=path)
    with pytest.raises(sl.StorageError, match="belongs to a run with another"):
        run(checkpoint=path, **other)
    assert_same_result(run(checkpoint=path), expected)
    expected.save(folder / "result.h5")
    assert_same_result(run(extend=sl.load_result(folder / "result.h5")), expected)
    return expected


def resumed_study(problem, scheme, path):
    """One in time, which is cut off on its way."""

    def study(**options):
        dts = [0.004, 0.002, 0.001]
        return sl.temporal_convergence(problem, dts, 0.032, 32, 2, scheme=scheme, **options)

    with cut_after(20, Integrator, "advance"):
        study(checkpoint=path)
    resumed = study(checkpoint=path)
    np.testing.assert_allclose(resumed.errors, study().errors, rtol=1e-4)
    return resumed


def component_of(problem):
    """The equation of a Problem's one component, as the package holds it."""
    return only_component(problem, "A test")


def is_assembled(problem):
    return discretise(problem).components[0].is_assembled
