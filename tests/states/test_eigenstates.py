"""Eigenstates, against exact spectra."""

import sys

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh, line_problem

import sldg_fd as sl


def test_the_oscillator():
    mesh = box_mesh("interval", 128, 20.0)
    x = fd.SpatialCoordinate(mesh)[0] - 10
    problem = sl.Problem(
        mesh, 3, fd.exp(-((x - 1) ** 2) / 2), x**2 / 2, dispersion=-0.5, nonlinearity=3.0
    )
    states = sl.eigenstates(problem, 5)
    for name in ("hamiltonian", "chemical_potential"):
        np.testing.assert_allclose(
            [getattr(s, name) for s in states], np.arange(5) + 0.5, rtol=1e-8
        )
    assert max(state.residual for state in states) < 1e-9
    # A displaced ground state has Poisson's populations.
    overlaps = sl.MidpointStepper(problem, 0.1).measure(sl.Overlap(states))
    poisson = np.exp(-0.5) * 0.5 ** np.arange(5) / [1, 1, 2, 6, 24]
    np.testing.assert_allclose(abs(overlaps) ** 2, np.sqrt(np.pi) * poisson, rtol=1e-7)
    assert overlaps[0].real > 0


def test_no_state_of_a_degenerate_level_is_missed():
    states = sl.eigenstates(sl.Problem(box_mesh("quadrilateral", 12), 2, 1.0), 15)
    expected = [0] + [1] * 4 + [2] * 4 + [4] * 4 + [5] * 2
    np.testing.assert_allclose([s.hamiltonian for s in states], expected, atol=2e-3)
    gram = [[fd.assemble(a.real * b.real * fd.dx) for a in states[3:7]] for b in states[3:7]]
    np.testing.assert_allclose(gram, np.eye(4), atol=1e-10)


def test_all_of_them_but_no_more():
    problem = line_problem()
    levels = [state.hamiltonian for state in sl.eigenstates(problem, 48)]
    assert len(levels) == 48 and (np.diff(levels) > -1e-6).all()
    assert levels[0] == pytest.approx(sl.ground_state(problem).hamiltonian, abs=1e-10)
    with pytest.raises(ValueError, match="more eigenstates than the 48 unknowns"):
        sl.eigenstates(problem, 49)


def test_without_slepc_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py.SLEPc", None)
    with pytest.raises(ImportError, match=r"\[slepc\]"):
        sl.eigenstates(line_problem(), 1)
