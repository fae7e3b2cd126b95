"""The engine of modes, beside the sparse matrices of the axes, on any layout."""

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, assert_same_result, values
from scipy.special import exprel

import sldg_fd as sl
from sldg_fd.modes import BoxModes
from sldg_fd.schemes.mode_drift import ModeDrift
from sldg_fd.space.fractions import ByFractions
from sldg_fd.support.parallel import largest

#: At degree 3, a periodic axis of over 10 cells goes by the FFT, and any other is dense.
MESHES = {
    "line": lambda comm: sl.box((0, 3), cells=23, comm=comm),
    "waves": lambda comm: sl.box((0, 3), (0, 2), cells=(11, 13), comm=comm),
    "tube": lambda comm: sl.box((0, 3), (0, 2), cells=(12, 7), periodic=(True, False), comm=comm),
    "no slabs": lambda comm: fd.PeriodicRectangleMesh(3, 12, 2, 3, quadrilateral=True, comm=comm),
    "3D": lambda comm: sl.box((0, 1), (0, 2), (0, 3), cells=(3, 11, 6), comm=comm),
}


def gas(name, comm=fd.COMM_WORLD, **terms):
    mesh = MESHES[name](comm)
    x = fd.SpatialCoordinate(mesh)
    walls = {"boundary": "dirichlet"} if name == "tube" else {}
    start = fd.exp(-3 * sum((each - 1) ** 2 for each in x))
    return sl.Problem(mesh, 3, start, dispersion=-0.5, **walls, **terms)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("name", MESHES)
def test_the_modes_are_orthonormal_and_diagonalise_the_axes(name):
    space = sl.Tensor().discretise(gas(name)).space
    modes, rng = space.laplacian_modes(0.5), np.random.default_rng(fd.COMM_WORLD.rank)

    def assert_small(error, size=1.0):
        assert largest(space.comm, np.abs(error)) < 1e-13 * size

    for lanes in (1, 2, 5, 8):
        u = rng.normal(size=(space.basis.size, 2, lanes))
        assert_small(modes.times(u) - space.times(u), space.fastest)
        assert_small(modes.batch(modes.amplitudes(u)) - u)
    columns = u[:, 0].copy()
    assert_small(modes.filtered(modes.values, columns) - space.times(columns), space.fastest)
    for axis, (lines, matrices) in enumerate(zip(space.lines, space.matrices)):
        alone = BoxModes([matrices.modes], lines)
        assert_small(alone.times(u) / 2 - lines.times(space.operators[axis], u), space.fastest)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", ["line", "tube", "no slabs"])
def test_a_spread_mesh_gives_the_same_run(name):
    terms = {"nonlinearity": 2.0, "diffusion": 0.01, "cutoff": 20 if name == "tube" else None}
    spread, whole = (
        sl.run_ensemble(gas(name, comm, **terms), 0.02, 0.2, 2, 1, scheme="tensor")
        for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    assert_same_result(spread, whole)


@pytest.mark.parallel([2, 3])
def test_a_box_is_spread_so_that_no_node_travels():
    for name in ("waves", "3D"):
        assert not sl.Tensor().discretise(gas(name)).space.slabs.moves_nodes


@pytest.mark.parametrize("order", [2, 4])
def test_joined_drifts_save_one_in_each_step_and_looking_changes_no_digit(order, monkeypatch):
    problem, drifts = gas("waves", nonlinearity=2.0), []
    move = ModeDrift.move
    monkeypatch.setattr(ModeDrift, "move", lambda self, *a: (drifts.append(1), move(self, *a)))

    def final(every):
        drifts.clear()
        options = {"scheme": sl.Tensor(order=order), "record_every": every}
        return sl.run_ensemble(problem, 0.005, 1.0, 1, 1, **options).mean_field[0].dat.data

    looked_at, with_all = final(1), len(drifts)
    np.testing.assert_array_equal(final(200), looked_at)
    assert len(drifts) < with_all - 120
    joined = values(advance(sl.TensorStepper(problem, 0.005, order=order), 200))
    monkeypatch.setattr("sldg_fd.schemes.box_drift.BoxStage.joined", lambda *_: None)
    apart = values(advance(sl.TensorStepper(problem, 0.005, order=order), 200))
    np.testing.assert_allclose(joined, apart, atol=1e-12)


@pytest.mark.parametrize("stiffness", 10.0 ** np.arange(-9, 10))
def test_partial_fractions_give_the_functions_of_a_bath_to_round_off(stiffness):
    space = sl.Tensor().discretise(gas("line")).space
    fractions, modes = (
        ByFractions(space.operators[0], space.lines[0], 0),
        space.laplacian_modes(0.5),
    )
    u, v = np.random.default_rng(0).normal(size=(2, space.basis.size, 2, 3))

    def decay(energies):
        return np.exp(0.1 - stiffness * energies / space.fastest)

    def spread(energies):
        return np.sqrt(exprel(0.2 - 2 * stiffness * energies / space.fastest))

    found, expected = (each.combination(decay, spread)(u, v) for each in (fractions, modes))
    # The lowest energy has a round-off of its own, which the stiffness magnifies.
    np.testing.assert_allclose(found, expected, atol=1e-11 + 1e-15 * stiffness, rtol=0)


@pytest.mark.parallel([1, 2])
def test_a_long_line_between_walls_diffuses_exactly():
    mesh = sl.box((0, np.pi), cells=700, periodic=False)
    problem = sl.Problem(mesh, 2, lambda x: np.sin(2 * x), diffusion=0.5, boundary="dirichlet")
    result = sl.run_ensemble(problem, 0.05, 0.5, 1, 1, scheme="tensor")
    np.testing.assert_allclose(result.mean["charge"], np.pi / 2 * np.exp(-4 * result.times), 1e-8)
