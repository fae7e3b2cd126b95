"""A vector potential and a rotation: known levels and orbits, the forms, and a change of gauge."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    FourField,
    advance,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    distance,
    fields,
    generic_problem,
    line_problem,
    phase,
)

import sldg_fd as sl


@cache
def plane(quadrilateral=True, cells=12, side=14.0):
    mesh = fd.SquareMesh(cells, cells, side, quadrilateral=quadrilateral)
    mesh.coordinates.dat.data[:] -= side / 2
    return mesh


def trap(mesh, degree=5, shift=0.0, **terms):
    x, y = fd.SpatialCoordinate(mesh)
    terms = {"dispersion": -0.5, "boundary": "dirichlet"} | terms
    start = fd.exp(-((x - shift) ** 2 + y**2) / 2) / np.sqrt(np.pi)
    return sl.Problem(mesh, degree, start, (x**2 + y**2) / 2, **terms)


def wavy(mesh):
    return 0.3 + 0.5 * fd.cos(phase(mesh))


@pytest.mark.parallel([1, 2])
def test_the_levels_of_a_ring():
    mesh = box_mesh("interval", 16)
    ring = sl.Problem(mesh, 4, 1, dispersion=-0.5, vector_potential=wavy(mesh))
    states = sl.eigenstates(ring, 3)
    assert [s.hamiltonian for s in states] == pytest.approx([0.045, 0.245, 0.845], abs=1e-9)
    assert max(state.residual for state in states) < 1e-8
    assert sl.ground_state(ring).hamiltonian == pytest.approx(0.045, abs=1e-9)


def test_a_repulsive_ring_takes_the_winding_that_suits_its_flux():
    ring = sl.Problem(
        box_mesh("interval", 16), 4, 1, dispersion=-0.5, nonlinearity=60, vector_potential=2.8
    )
    assert sl.ground_state(ring).hamiltonian == pytest.approx(0.02 + 15 / np.pi, abs=1e-6)


def test_a_degenerate_level_is_whole_and_orthonormal():
    ring = sl.Problem(box_mesh("interval", 16), 4, 1, dispersion=-0.5, vector_potential=1.0)
    _, u, v = sl.eigenstates(ring, 3)
    assert (u.hamiltonian, v.hamiltonian) == pytest.approx((0.5, 0.5))
    stepper = sl.SplittingStepper(sl.Problem(ring.mesh, 4, u), 0.1)
    assert stepper.measure(sl.Overlap([u, v])) == pytest.approx([1, 0], abs=1e-9)


def test_the_levels_of_fock_and_darwin():
    x, y = fd.SpatialCoordinate(mesh := plane())
    states = sl.eigenstates(trap(mesh, vector_potential=fd.as_vector([-y, x]) / 2), 4)
    levels = [1.118034, 1.736068, 2.354102, 2.736068]
    assert [state.hamiltonian for state in states] == pytest.approx(levels, abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "energy", "count"),
    [(0, 3.945944, 0), (0.5, 3.868922, 1), (0.65, 3.650614, 3), (0.8, 3.190371, 7)],
)
def test_the_lowest_states_of_a_rotating_condensate(rate, energy, count):
    state = sl.ground_state(trap(plane(), 7, nonlinearity=100, rotation=rate))
    assert state.hamiltonian == pytest.approx(energy, abs=3e-6) and state.residual < 1e-5
    assert sl.vortices(state).signs.tolist() == [1] * count
    if count == 1:
        problem = sl.Problem(plane(), 7, state, boundary="dirichlet")
        assert sl.TensorStepper(problem, 0.1).measure("angular_momentum") == pytest.approx(1, 1e-4)
        with pytest.raises(TypeError, match="complex"):
            sl.DensityIntegral(state)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("scheme", "quadrilateral", "tolerance"),
    [("midpoint", False, 1e-3), ("splitting", False, 1e-4), ("auto", True, 1e-5)],
)
def test_a_packet_circles_in_the_rotating_frame(scheme, quadrilateral, tolerance):
    x, y = fd.SpatialCoordinate(mesh := plane(quadrilateral, 10, 10.0))
    problem = trap(mesh, 5 if quadrilateral else 4, 1.0, rotation=0.5, noise=sl.ModalNoise([0.3]))
    own = {"x": sl.DensityIntegral(x), "y": sl.DensityIntegral(y)}
    result = sl.run_ensemble(problem, 0.02, 0.6, 2, 1, scheme=scheme, observables=own)
    centre, t = result.mean["x"] + 1j * result.mean["y"], result.times
    assert result.scheme == scheme.replace("auto", "tensor")
    np.testing.assert_allclose(centre, np.cos(t) * np.exp(-0.5j * t), atol=tolerance)
    assert np.ptp(result.mean["charge"]) < 1e-12
    np.testing.assert_allclose(result.mean["energy"], -0.75, atol=10 * tolerance)


def test_a_rotation_beside_a_vector_potential_and_an_uneven_mass():
    x, y = fd.SpatialCoordinate(mesh := plane(True, 10, 10.0))
    terms = {"dispersion": [[-0.5, 0.1], [0.1, -0.3]], "vector_potential": [0.4 + y / 5, x / 3]}
    start = fd.exp(-(x**2 + y**2) / 2) * (x + 0.5j * y + 0.2)
    found = []
    for rate in (0, 0.7):
        problem = sl.Problem(mesh, 5, start, boundary="dirichlet", rotation=rate, **terms)
        stepper = sl.MidpointStepper(problem, 0.01)
        found.append(stepper.measure("hamiltonian") + rate * stepper.measure("angular_momentum"))
    assert found[1] == pytest.approx(found[0], abs=1e-6)


@pytest.mark.parametrize("strength", [0.5, 30])
def test_the_stepper_solves_the_forms(strength):
    """The stronger noise is beyond the iteration around the kept factors."""
    mesh = box_mesh("interval", 16)
    terms = {"vector_potential": wavy(mesh), "dispersion": -1 - fd.sin(phase(mesh)) / 5}
    problem = generic_problem(mesh, 2, fd.Constant(strength), nonlinearity=1.0, **terms)
    ours, theirs = advance(sl.MidpointStepper(problem, 0.01, 0), 2), FourField(problem, 0.01)
    assert distance(fields(ours), fields(advance(theirs, 2))) < 1e-11


@pytest.mark.parametrize("stepper", [sl.MidpointStepper, sl.SplittingStepper])
def test_a_change_of_gauge_only_turns_the_phase(stepper):
    x = phase(mesh := box_mesh("interval", 16))
    chi, found = 0.8 * fd.sin(x + 1), []
    for turn in (fd.Constant(size) * chi for size in (0, 1)):
        terms = {"vector_potential": wavy(mesh) + turn.dx(0), "nonlinearity": -1.0}
        start = fd.exp(fd.sin(x) + 1j * turn)
        found.append(
            advance(stepper(generic_problem(mesh, 6, initial=start, **terms), 0.005, 1), 20)
        )
    (r, s), cos, sin = fields(found[0]), fd.cos(chi), fd.sin(chi)
    assert distance(fields(found[1]), (r * cos - s * sin, r * sin + s * cos)) < 1e-6
    assert found[1].measure("energy") == pytest.approx(found[0].measure("energy"), rel=1e-9)


@pytest.mark.parametrize("scheme", ["midpoint", "splitting"])
def test_structure_and_stored_work(scheme, tmp_path):
    mesh = box_mesh("interval", 16)
    problem, other = (generic_problem(mesh, vector_potential=k * wavy(mesh)) for k in (2, 3))
    for check in (sl.check_charge, sl.check_local_balance, sl.check_symplectic):
        assert check(problem, 0.01, 3, 1, scheme=scheme)
    check_in_ensembles_and_checkpoints(problem, scheme, tmp_path, {"problem": other})


def test_the_tensor_scheme_keeps_order_two_under_rotation():
    x = phase(mesh := plane())
    problem = trap(mesh, 7, 1.0, rotation=0.5, nonlinearity=3, noise=sl.ModalNoise([fd.cos(x) / 5]))
    study = sl.temporal_convergence(problem, [0.02, 0.01, 0.005], 0.16, 8, 1, scheme="tensor")
    assert 1.5 < study.order < 2.2


def test_what_is_refused():
    walled, t = plane(True, 10, 10.0), fd.Constant(0.0)
    for make, message in [
        (lambda: line_problem(rotation=1), "2D or 3D"),
        (lambda: sl.Problem(box_mesh("quadrilateral", 4), 1, 1, rotation=1), "periodic"),
        (lambda: trap(walled, rotation=t, time=t), "depends on time"),
        (lambda: trap(walled, rotation=1, dispersion=0), "dispersion"),
        (lambda: trap(walled, vector_potential=1.0), "one field for each axis"),
        (lambda: sl.TensorStepper(line_problem(vector_potential=1), 0.1), "periodic.*splitting"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.raises(TypeError, match="complex"):
        line_problem(vector_potential=1j)
    x, y = fd.SpatialCoordinate(torus := box_mesh("quadrilateral", 4))
    with pytest.warns(sl.AccuracyWarning, match="periodic seam"):
        sl.Problem(torus, 1, 1, vector_potential=[-y, x])
    sl.Problem(torus, 1, 1, vector_potential=[x, fd.sin(y)])


def test_a_new_rate_counts_for_the_next_run():
    problem = line_problem(vector_potential=(a := fd.Constant(0.3)))
    stepper = sl.MidpointStepper(problem, 0.01)
    a.assign(0.6)
    with pytest.raises(ValueError, match="vector potential"):
        stepper.advance()
    fresh = (sl.MidpointStepper(p, 0.01) for p in (problem, line_problem(vector_potential=0.6)))
    assert np.ptp([each.measure("energy") for each in fresh]) < 1e-12


@pytest.mark.parametrize("dispersion", [-0.5, -0.5 * np.eye(3)], ids=["number", "matrix"])
def test_a_packet_swings_in_a_rotating_frame_in_3d(dispersion):
    def well(x, y, z):
        return (x * x + y * y + z * z) / 2

    mesh = sl.box(*[(-5, 5)] * 3, cells=4, periodic=False)
    terms = {"dispersion": dispersion, "rotation": 0.6, "boundary": "dirichlet"}
    problem = sl.Problem(mesh, 7, lambda x, y, z: np.exp(-well(x - 1, y, z)), well, **terms)
    own = {"y": sl.DensityIntegral(lambda x, y, z: y / np.pi**1.5)}
    result = sl.run_ensemble(problem, 0.025, 1, 1, scheme="auto", observables=own)
    assert result.mean["y"][-1] == pytest.approx(-np.cos(1) * np.sin(0.6), abs=1e-3)
