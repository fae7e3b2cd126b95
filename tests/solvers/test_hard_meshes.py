"""No mesh that LU can solve fails by default, and the cycles stay few."""

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, advance, distance, fields

import sldg_fd as sl


def graded(power, **options):
    mesh = fd.UnitSquareMesh(24, 24, **options)
    mesh.coordinates.dat.data[:] **= power
    return mesh


def with_slivers():
    mesh = fd.UnitSquareMesh(16, 16)
    x = mesh.coordinates.dat.data
    for i, j in ((3, 4), (8, 8), (12, 5)):
        x[np.isclose(x, (i / 16, j / 16)).all(axis=1)] += (0.5 - 1e-4) / 16
    return mesh


MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_rtol": 1e-9}
MESHES = {
    "graded": (lambda: graded(3), 2),
    "mildly graded": (lambda: graded(1.5), 2),
    "graded boxes": (lambda: graded(3, quadrilateral=True), 2),
    "strip": (lambda: fd.RectangleMesh(24, 24, 1.0, 1 / 400), 2),
    "slivers": (with_slivers, 2),
    "degree 1": (lambda: fd.UnitDiskMesh(3), 1),
    "degree 4": (lambda: fd.UnitDiskMesh(2), 4),
    "tetrahedra": (lambda: fd.Mesh(str(ROOT / "tests/meshes/walled_cube_41.msh")), 1),
}


def problem_on(mesh, degree):
    x = fd.SpatialCoordinate(mesh)[0]
    return sl.Problem(mesh, degree, fd.cos(np.pi * x), x, sl.ModalNoise([x]), boundary="neumann")


def check(name):
    make, degree = MESHES[name]
    problem = problem_on(make(), degree)
    for kind in (sl.MidpointStepper, sl.SplittingStepper):
        ours = kind(problem, 0.01, 1)
        direct = kind(problem, 0.01, 1, solver_parameters=MUMPS)
        charge = ours.measure("charge")
        assert max(advance(ours, 1).iterations for _ in range(2)) < 30
        assert ours.measure("charge") == pytest.approx(charge, rel=1e-11)
        assert distance(fields(ours), fields(advance(direct, 2))) < 1e-7 * np.sqrt(charge)


@pytest.mark.parametrize("name", MESHES)
def test_on_one_rank(name):
    check(name)


@pytest.mark.parallel(2)
def test_on_two_ranks():
    for name in ("graded", "strip"):
        check(name)


def test_without_room_for_factors_the_error_says_so(monkeypatch):
    monkeypatch.setattr(sl.solvers.SolverPlan, "factors_fit", False)
    stepper = sl.MidpointStepper(problem_on(graded(3), 2), 0.01, 1)
    with pytest.raises(sl.ConvergenceError, match=r"after 4\d\d\d cycles.*memory_budget"):
        stepper.advance()


def stiff_cube(monkeypatch, degree, noise):
    """It stands for a cube so large that factors fit, but make a step no quicker."""
    monkeypatch.setattr(sl.solvers.SolverPlan, "factors_beat", lambda *_: False)
    mesh = fd.UnitCubeMesh(4, 4, 4)
    x = fd.SpatialCoordinate(mesh)[0]
    noise = sl.ModalNoise([noise * x])
    return sl.Problem(mesh, degree, fd.cos(np.pi * x), x, noise, boundary="neumann")


@pytest.mark.parametrize("degree, method", [(1, "multigrid"), (2, "kept noise-free factors")])
def test_cycles_stay_few_where_factors_do_not_pay(degree, method, monkeypatch):
    problem = stiff_cube(monkeypatch, degree, 1.0)
    ours, direct = (
        sl.MidpointStepper(problem, 0.01, 1, solver_parameters=p) for p in (None, MUMPS)
    )
    assert max(advance(ours, 1).iterations for _ in range(2)) < 30
    assert distance(fields(ours), fields(advance(direct, 2))) < 1e-7
    assert method in str(sl.run_ensemble(problem, 0.01, 0.01, 1, 1))


def test_strong_noise_does_not_call_for_factors(monkeypatch):
    result = sl.run_ensemble(stiff_cube(monkeypatch, 1, 30.0), 0.01, 0.01, 8, 1, clip=False)
    assert "multigrid" in str(result) and "factors" not in str(result)
