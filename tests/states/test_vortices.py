"""Vortices count by the winding of the phase around loops in dense gas."""

import functools

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list

import sldg_fd as sl


@functools.cache
def room(periodic=False):
    return sl.box((-6, 6), (-6, 6), cells=8, periodic=periodic)


def annulus():
    points = np.outer(np.linspace(1, 2, 4), np.exp(2j * np.pi * np.arange(24) / 24)).reshape(-1, 1)
    here = np.arange(3 * 24)
    beside = here - here % 24 + (here + 1) % 24
    cells = np.vstack([np.c_[here, here + 24, beside], np.c_[beside, here + 24, beside + 24]])
    return fd.Mesh(plex_from_cell_list(2, cells, points.view(float), fd.COMM_WORLD))


def gas(initial=None, mesh=None, **terms):
    mesh = mesh or room()
    walls = {} if mesh is room(True) else {"boundary": "dirichlet"}
    return sl.Problem(mesh, 7, initial, dispersion=-0.5, **walls | terms)


def found_in(problem, seed=1):
    return sl.vortices(sl.SplittingStepper(problem, 0.01, seed))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("winding", [2, 3, -5, 8])
def test_a_high_winding(winding, periodic):
    def wave(x, y):
        z = x - 0.3 + 1j * np.sign(winding) * (y + 0.2)
        return z ** abs(winding) * np.exp(-(abs(z) ** 2) / 2)

    places, signs = found_in(gas(wave, room(periodic)))
    assert signs.tolist() == [np.sign(winding)] * abs(winding)
    assert np.abs(places - [0.3, -0.2]).max() < 0.05


def test_a_pinned_vortex():
    def trap(x, y):
        return (x * x + y * y) / 2 + 40 * np.exp(-(x * x + y * y) / 0.8)

    places, signs = sl.vortices(
        sl.ground_state(gas(potential=trap, nonlinearity=100, rotation=0.3))
    )
    assert signs.tolist() == [1] and np.abs(places).max() < 0.1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("at_walls", [0, 1])
@pytest.mark.parametrize("winding", [0, 1, -3])
def test_the_current_around_a_hole_of_the_mesh(winding, at_walls):
    x, y = fd.SpatialCoordinate(mesh := annulus())
    angle, r = winding * fd.atan2(y, x), fd.sqrt(x * x + y * y)
    size, space = at_walls + fd.sin(np.pi * (r - 1)), fd.FunctionSpace(mesh, "DG", 3)
    wave = [fd.Function(space).interpolate(size * part(angle)) for part in (fd.cos, fd.sin)]
    places, signs = sl.vortices(wave)
    assert signs.tolist() == [np.sign(winding)] * abs(winding)
    assert np.abs(places).max(initial=0) < 0.05


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("atoms", [1e4, 1e5, 1e7])
def test_none_in_a_noisy_halo(atoms, periodic):
    for winding in (0, 1):

        def cloud(x, y, winding=winding):
            return (atoms / np.pi) ** 0.5 * (x + 1j * y) ** winding * np.exp(-(x * x + y * y) / 2)

        noisy = gas(cloud, room(periodic), initial_noise=sl.WhiteNoise(0.5))
        for seed in range(3):
            assert found_in(noisy, seed).signs.tolist() == [1] * winding


def test_none_on_a_wall_or_in_a_dark_stripe():
    def level(x, y):
        return np.cos(np.pi * x / 12) * np.cos(np.pi * y / 12) * np.exp(1j * x * y / 4)

    assert not len(found_in(gas(level, initial_noise=sl.WhiteNoise(1e-8))).signs)
    stripes = gas(lambda x, y: np.sin(np.pi * x / 6), room(True), initial_noise=sl.WhiteNoise(1e-6))
    assert not len(found_in(stripes).signs)
