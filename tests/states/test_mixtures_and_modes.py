"""Ground states of systems, Bogoliubov's excitations, and vortices."""

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, box_mesh, distance, fields, phase

import sldg_fd as sl


def uniform(mesh, **terms):
    return sl.Problem(mesh, 4, 1, **{"dispersion": -0.5} | terms)


@pytest.mark.parallel([1, 2])
def test_a_mixture_separates_with_the_known_wall():
    """The wall (1 ± tanh x)/2 lacks 1 of the charge, and has ⅔ more of H - μ·charge."""
    part = uniform(fd.IntervalMesh(40, -10, 10), boundary="neumann")
    system = sl.System({"a": part, "b": part}, interaction=[[1, 3], [3, 1]])
    state = sl.ground_state(system, {"a": 9.5, "b": 9.5})
    assert state.chemical_potential == pytest.approx({"a": 1, "b": 1}, abs=1e-6)
    assert state.hamiltonian == pytest.approx(19 - 10 + 2 / 3, abs=1e-6) and state.residual < 1e-5
    assert fd.assemble(state["a"].real * state["b"].real * fd.dx) == pytest.approx(0.5, abs=1e-5)
    alone = sl.ground_state(system, 20)
    assert (alone.hamiltonian, alone.chemical_potential) == pytest.approx((10, 1))


def test_a_coupling_and_a_reaction_choose_the_relative_phase():
    part = uniform(box_mesh("interval", 16))
    pair, charge = {"a": part, "b": part}, 2 * np.pi
    coupled = sl.ground_state(sl.System(pair, np.array([[1, 2j], [-2j, -1]]) / 2), charge)
    assert coupled.chemical_potential == pytest.approx(-(5**0.5) / 2)

    def exchange(u, v):  # its energy is Re(conj(u)² v²) / 2
        return [fd.conj(u) * v**2 / 2, fd.conj(v) * u**2 / 2]

    state = sl.ground_state(sl.System(pair, None, np.ones((2, 2)), exchange), charge)
    assert state.hamiltonian == pytest.approx(charge * (1 / 2 - 1 / 8))
    starts = {name: sl.Problem(part.mesh, 4, state[name], dispersion=-0.5) for name in pair}
    stepper = sl.TensorStepper(sl.System(starts, None, np.ones((2, 2)), exchange), 0.01)
    assert abs(advance(stepper, 20).measure(sl.CrossOverlap("a", "b")).imag) == pytest.approx(np.pi)
    with pytest.raises(ValueError, match="reaction"):
        sl.ground_state(sl.System(pair, reaction=lambda u, v: [1j * u, v]))


def test_an_attraction_between_components_can_collapse():
    r = fd.SpatialCoordinate(mesh := box_mesh("quadrilateral", 8)) - fd.Constant([3.0, 3.0])
    part = sl.Problem(mesh, 2, fd.exp(-(r**2)), dispersion=-0.5)
    with pytest.raises(sl.NoGroundState):
        sl.ground_state(sl.System({"a": part, "b": part}, interaction=[[0, -30], [-30, 0]]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_sound_of_a_uniform_gas_with_a_kernel(sign):
    def kernel(k):
        return 2 * np.exp(-(k**2) / 8)

    far = sl.Convolution(lambda k: -sign * kernel(k))
    problem = uniform(box_mesh("interval", 16), dispersion=sign / 2, long_range=far)
    frequencies, modes = sl.excitations(sl.ground_state(problem, 3 * np.pi), 6)
    energy = (k := np.repeat([1, 2, 3], 2)) ** 2 / 2
    assert frequencies == pytest.approx(np.sqrt(energy * (energy + 3 * kernel(k))), rel=1e-6)
    u, v = (fd.assemble((f.real**2 + f.imag**2) * fd.dx) for f in modes[0][1:])
    assert (u - v, u + v) == pytest.approx((1, (0.5 + 1.5 * kernel(1)) / frequencies[0]))


def test_a_mode_oscillates_as_it_says():
    x = phase(mesh := box_mesh("interval", 16))
    terms = {"potential": fd.cos(x), "nonlinearity": lambda d: 3 * d**1.5, "dispersion": -0.5}
    terms["vector_potential"] = 0.2
    state = sl.ground_state(sl.Problem(mesh, 4, 1, **terms), 5)
    omega, *pair = sl.excitations(state, 1).modes[0]
    ground, u, v = (f.real + 1j * f.imag for f in (state, *pair))

    def at(t):
        turn, small = np.exp(-1j * omega * t), 1e-3
        found = ground + small * (u * turn + fd.conj(v * turn))
        return sl.Problem(mesh, 4, found * np.exp(-1j * state.chemical_potential * t), **terms)

    stepper = advance(sl.SplittingStepper(at(0), 0.002), 500)
    assert distance(fields(stepper), at(1).initial) < 2e-5


def test_a_trap_in_2d_sloshes_at_1_and_breathes_at_2():
    r = fd.SpatialCoordinate(mesh := fd.SquareMesh(10, 10, 12.0, quadrilateral=True))
    r, strength = r - fd.Constant([6.0, 6.0]), fd.Constant(20.0)
    terms = {"dispersion": -0.5, "nonlinearity": strength, "boundary": "dirichlet"}
    state = sl.ground_state(sl.Problem(mesh, 5, 1, r**2 / 2, **terms))
    found = sl.excitations(state, 5).frequencies
    assert found[[0, 1, 4]] == pytest.approx([1, 1, 2], abs=1e-5) and 1.41 < found[2] < 2
    strength.assign(30.0)
    with pytest.raises(ValueError, match="not stationary"):
        sl.excitations(state, 1)


def test_a_soliton_moves_freely():
    x = phase(mesh := box_mesh("interval", 64, 30.0))
    soliton = sl.Problem(mesh, 4, 1 / fd.cosh(x - 15), dispersion=-0.5, nonlinearity=-1)
    free, first = sl.excitations(sl.ground_state(soliton, 2), 2).frequencies
    assert abs(free) < 1e-3 and first == pytest.approx(0.5, abs=0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_vortices_on_vertices_facets_and_seams(cell):
    x, y = fd.SpatialCoordinate(mesh := box_mesh(cell, 8))
    real, imag = (fd.Function(sl.Problem(mesh, 3, 1).space) for _ in "rs")
    for shift in (0.0, 0.3):
        real.interpolate(fd.sin(x - shift)), imag.interpolate(fd.sin(y))
        places, signs = sl.vortices((real, imag))
        assert len(signs) == 4
        np.testing.assert_allclose(np.sin(places - [shift, 0]), 0, atol=2e-3)
        np.testing.assert_allclose(np.cos(places - [shift, 0]).prod(axis=1), signs, atol=1e-4)
    for value in (0, 0.7):
        assert not len(sl.vortices((real.assign(value), imag.assign(value / 3))).signs)


def test_zeros_outside_a_cloud_do_not_count():
    x, y = fd.SpatialCoordinate(mesh := box_mesh("quadrilateral", 8))
    cloud = fd.exp(-((x - 3) ** 2 + (y - 3) ** 2))
    start = cloud * (x - 3.2 - 1j * (y - 3)) * (x - 0.7 + 1j * (y - 1))
    stepper = sl.TensorStepper(sl.Problem(mesh, 3, start), 0.1)
    places, signs = sl.vortices(stepper)
    assert signs.tolist() == [-1] and places[0] == pytest.approx([3.2, 3], abs=0.01)
    assert 1 in sl.vortices(stepper, threshold=0).signs
    with pytest.raises(ValueError, match="2D"):
        sl.vortices(sl.TensorStepper(uniform(box_mesh("interval", 16)), 0.1))
