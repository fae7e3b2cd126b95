"""From arrays to fields, and the vacuum below a cut-off."""

import firedrake as fd
import numpy as np
import pytest
from helpers import CELLS, DIMENSIONS, TWO_PI, box_mesh

import sldg_fd as sl

pytestmark = pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")


def random_array(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "cell, cells, points, tolerance",
    [
        ("interval", 32, 32, 1e-8),
        ("interval", 2000, 3001, 1e-8),
        ("quadrilateral", 8, 9, 1e-5),
        ("triangle", 8, 8, 1e-3),
        ("hexahedron", 4, 4, 1e-3),
    ],
)
def test_a_periodic_array_becomes_its_fourier_series(cell, cells, points, tolerance):
    array = random_array(*[points] * DIMENSIONS[cell])
    found = sl.on_grid(sl.from_grid(array, box_mesh(cell, cells)), 2 * points)[1]
    for axis in range(array.ndim):
        waves, k = np.fft.fft(np.moveaxis(array, axis, -1)), np.fft.fftfreq(points, 1 / points)
        x = np.pi * np.arange(2 * points) / points
        table = np.where(2 * k == -points, np.cos(np.outer(x, k)), np.exp(1j * np.outer(x, k)))
        array = np.moveaxis(waves @ table.T / points, -1, axis)
    np.testing.assert_allclose(found, array, atol=tolerance)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("cell", CELLS)
def test_a_jump_does_not_overshoot(cell, periodic):
    dimension, mesh = DIMENSIONS[cell], box_mesh(cell, 3, periodic=periodic)
    x = np.meshgrid(*[np.linspace(0, TWO_PI, 24, endpoint=not periodic)] * dimension)
    ball = sum((each - 3) ** 2 for each in x) < 2.3**2
    with pytest.warns(sl.ResolutionWarning, match="too coarse"):
        field = sl.from_grid(1e3 * ball, mesh, degree=9 // dimension)
    values = sl.on_grid(field, 600 // dimension**3)[1]
    assert values.min() > -1e-6 and values.max() < 1e3 + 1e-6
    volume = fd.assemble(field * fd.dx) / 1e3
    assert volume == pytest.approx([4.6, 16.62, 50.97][dimension - 1], rel=0.15)


@pytest.mark.parallel([1, 2])
def test_walls_on_facets_are_exact_and_quiet_and_others_warn():
    mesh, x = sl.box((-8, 8), cells=16, periodic=False), np.linspace(-8, 8, 257)

    def level(array):
        terms = dict(potential=sl.from_grid(array, mesh), dispersion=-0.5, boundary="dirichlet")
        return sl.ground_state(sl.Problem(mesh, 7, **terms)).hamiltonian

    assert level(1e9 * (abs(x) > 3)) == pytest.approx(np.pi**2 / 72, rel=1e-3)
    assert level(1e9 * (abs(x[::8]) >= 3)) == pytest.approx(np.pi**2 / 72, rel=1e-3)
    assert level(1e3 * (abs(x) > 6) + x**2 / 2) == pytest.approx(0.5, abs=1e-6)
    with pytest.warns(sl.ResolutionWarning, match="too coarse"):
        sl.from_grid(1e3 * (abs(x) > 3.5), mesh)
    with pytest.warns(sl.ResolutionWarning, match="too coarse"):
        sl.from_grid(np.cos(30 * x), mesh)


@pytest.mark.parallel([1, 2])
def test_the_output_of_on_grid_and_a_mask():
    mesh = fd.UnitDiskMesh(2)
    x, y = fd.SpatialCoordinate(mesh)
    wave = fd.exp(x + 2j * y)
    values = sl.on_grid(wave, 65)[1]
    masked = np.ma.masked_array(np.nan_to_num(values, nan=1e30), np.isnan(values))
    for array in (values, masked, sl.on_grid(wave, 65)):
        real, imag = sl.from_grid(array, mesh)
        error = (real - fd.exp(x) * fd.cos(2 * y)) ** 2 + (imag - fd.exp(x) * fd.sin(2 * y)) ** 2
        assert (
            fd.assemble(error * fd.dx(degree=12)) < (5**0.5 / 32) ** 6
        )  # the order is 3 at the wall
    with pytest.raises(ValueError, match="axes are not"):
        sl.from_grid(sl.on_grid(wave, 9), box_mesh("triangle", 3))
    masked[30, 30], values[30, 30] = np.ma.masked, np.nan
    for array in (values, masked):
        with pytest.raises(ValueError, match="inside the mesh"):
            sl.from_grid(array, mesh)


@pytest.mark.parallel([1, 2])
def test_the_vacuum_below_a_cut_off():
    """Each of the waves below it brings half its density."""
    mesh = sl.box((0, TWO_PI), (0, np.pi), cells=(4, 3), periodic=(True, False))
    terms = dict(dispersion=-1.0, boundary="dirichlet", bath=sl.Bath(0, 0, 0, cutoff=6.0))
    (_, y), found = sl.on_grid(sl.vacuum_density(sl.Problem(mesh, 6, **terms)), 12)
    expected = (5 * np.sin(y) ** 2 + 3 * np.sin(2 * y) ** 2) / (2 * np.pi**2)
    np.testing.assert_allclose(found, np.tile(expected, (12, 1)), atol=1e-3)
