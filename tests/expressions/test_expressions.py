"""Data as users write it has one meaning, on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from helpers import TWO_PI, advance, assert_same_result, box_mesh, component_of, line_problem, phase

import sldg_fd as sl

WORLD, SELF = fd.COMM_WORLD, fd.COMM_SELF


def test_the_stand_ins_are_no_data():
    problem, other = line_problem(), line_problem()
    density, mesh = problem.real**2 + problem.imag**2, problem.mesh
    sibling = sl.Problem(mesh, 2, 1.0)
    stepper = sl.MidpointStepper(sibling, 0.01)
    for use in [
        lambda: sl.Problem(mesh, 2, 1.0, density),
        lambda: sl.Problem(mesh, 2, (1.0, problem.imag)),
        lambda: sl.ModalNoise([density]),
        lambda: sl.DensityIntegral(density),
        lambda: stepper.measure(sibling.real * problem.real),
        lambda: stepper.measure(sibling.real * problem.real * fd.dx),
        lambda: stepper.measure(lambda real, imag: real * problem.real * fd.dx),
        lambda: sl.check_symplectic(other, 0.01, 1, other=(other.real, other.imag)),
        lambda: sl.Problem(mesh, 2, fd.interpolate(density, problem.space)),
    ]:
        with pytest.raises(ValueError, match="stand for the solution"):
            use()
    again = sl.Problem(mesh, 2, (stepper.real, stepper.imag))
    assert sl.MidpointStepper(again, 0.01).measure("charge") == pytest.approx(TWO_PI)


def test_interpolate_is_data_that_follows_its_constants():
    mesh, elsewhere = fd.IntervalMesh(16, TWO_PI), fd.IntervalMesh(7, TWO_PI)
    x, t, space = phase(mesh), fd.Constant(0.0), fd.FunctionSpace(mesh, "CG", 2)
    foreign = fd.Function(fd.FunctionSpace(elsewhere, "CG", 1)).interpolate(phase(elsewhere))

    def run(same, moved):
        noise = sl.ModalNoise([0.1 * same(x)])
        potential = same(t * x) + same(x * x) - same(x)
        problem = sl.Problem(
            mesh, 2, (same(x), moved), potential, noise, boundary="neumann", time=t
        )
        own = {"weighted": sl.DensityIntegral(same(x)), "form": same(x) * problem.real}
        return sl.run_ensemble(problem, 0.01, 0.05, 2, 1, observables=own)

    # The space holds all of these exactly.
    found = run(lambda f: fd.interpolate(f, space), fd.interpolate(foreign, space))
    assert_same_result(found, run(lambda f: f, x))
    with pytest.raises(ValueError, match="another mesh"):
        sl.Problem(mesh, 2, fd.interpolate(x, foreign.function_space()), boundary="neumann")


JUMPS = {
    "<": (lambda x, y: fd.conditional(x < y, 1, 0), np.less),
    ">=": (lambda x, y: fd.conditional(x - y >= 0, 1, 0), np.greater_equal),
    "sign": (lambda x, y: fd.sign(x - y), lambda x, y: np.sign(x - y)),
    "guard": (
        lambda x, y: fd.conditional(abs(x - y) > 0, (x - y) / (x - y), 2),
        lambda x, y: 1 + (x == y),
    ),
    "angle": (lambda x, y: fd.atan2(x - y, -1 - x), lambda x, y: np.arctan2(x - y, -1 - x)),
}


@pytest.mark.parallel([1, 3])
def test_a_jump_through_quadrature_points_is_decided_exactly():
    def problem(comm):
        mesh = box_mesh("quadrilateral", 7, comm=comm)
        x, y = fd.SpatialCoordinate(mesh)
        step = fd.conditional(x < y, 1, 0)
        return sl.Problem(mesh, 2, 1 + step, 3 * step, sl.ModalNoise([step]))

    ours = problem(WORLD)
    rule, where = ours.quadrature, fd.SpatialCoordinate(ours.mesh)
    found = rule.evaluate("jumps", [symbolic(*where) for symbolic, _ in JUMPS.values()])
    x, y = rule.points.T
    y = np.where(np.isclose(x, y), x, y)
    assert WORLD.allreduce(np.sum(x == y)) == 7 * 4
    for column, (name, (_, numeric)) in zip(found.T, JUMPS.items()):
        np.testing.assert_allclose(column, numeric(x, y), atol=1e-12, err_msg=name)

    def run(problem):
        step = component_of(problem).potential
        own = {
            "weighted": sl.DensityIntegral(step),
            "form": step * problem.real * problem.quadrature.dx,
        }
        return sl.run_ensemble(problem, 0.01, 0.03, 2, 1, observables=own)

    assert_same_result(run(ours), run(problem(SELF)))


@pytest.mark.parallel(2)
def test_writes_through_a_kept_view_reach_the_halos():
    def history(comm):
        mesh = box_mesh("triangle", 5, periodic=False, comm=comm)
        coordinates = mesh.coordinates.dat.data
        field = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.sin(phase(mesh)))
        view = field.dat.data
        fd.assemble(field * fd.dx)
        coordinates *= 1.5
        problem = sl.Problem(mesh, 2, field, field, sl.ModalNoise([field]), boundary="neumann")
        view *= 2
        stepper, weighted = sl.MidpointStepper(problem, 0.01, 1), sl.DensityIntegral(field)
        found = []
        for observable in ("energy", weighted, weighted, field * problem.real * fd.dx):
            advance(stepper, 1)
            view += 1
            found.append(stepper.measure(observable))
        return found

    np.testing.assert_allclose(history(WORLD), history(SELF), rtol=1e-10)
