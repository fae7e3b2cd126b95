"""The parts of the iterative solver, on small matrices, beside dense linear algebra."""

import firedrake as fd
import numpy as np
import pytest
from helpers import distributed, scattered

from sldg_fd.solvers.iterative.relax import Format, Level, Operator
from sldg_fd.support.halo import Halo

WORLD = fd.COMM_WORLD


@pytest.mark.parallel([1, 3])
def test_a_halo_fetches_rows_and_adds_them_back():
    ranges = np.linspace(0, 12, WORLD.size + 1).astype(int)
    own, whole = slice(*ranges[WORLD.rank : WORLD.rank + 2]), np.arange(24.0).reshape(12, 2)
    # Two ranks want row 5, and one rank wants nothing.
    wants = [[5, 6, 11], [], [0, 3, 5]] if WORLD.size > 1 else [[]]
    wanted = np.array(wants[WORLD.rank], dtype=int)
    halo = Halo(wanted, ranges, WORLD, np.zeros((len(wanted), 2)))
    np.testing.assert_array_equal(halo.fetch(whole[own]), whole[wanted])
    halo.add_back(sums := whole[own].copy())
    readers = [sum(row in each for each in wants) for row in range(12)]
    np.testing.assert_array_equal(sums, (whole * (1 + np.c_[readers]))[own])


@pytest.mark.parallel([1, 3])
def test_a_residual_and_its_norm_count_each_cell_once():
    """On a ring, where some cells read the halo and others do not."""
    cell, random = np.arange(27) // 3, np.random.default_rng(4)
    dense = scattered(27) * np.isin((cell[:, None] - cell) % 9, (0, 1, 8))
    matrix, own = distributed(dense, 3)
    x, rhs = random.normal(size=(2, 27, 8)) + 1j * random.normal(size=(2, 27, 8))
    form, expected = Format(8, double=True), rhs - x - 1j * dense @ x
    found = form.zeros(own.stop - own.start)
    squares = Operator(matrix, 3, form).residual(None, x[own], rhs[own], found)
    np.testing.assert_allclose(found, expected[own], atol=1e-13)
    assert squares == pytest.approx(np.linalg.norm(expected[own]) ** 2, rel=1e-13)


@pytest.mark.parallel([1, 3])
def test_the_incomplete_factors_of_a_mild_chain_are_exact():
    """Each rank solves on its cells and their neighbours."""
    cell = np.arange(27) // 3
    dense = scattered(27) * (np.abs(cell[:, None] - cell) <= 1) / 3
    dense += dense.T
    matrix, own = distributed(dense, 3)
    form, rhs = Format(8, double=True), np.random.default_rng(3).normal(size=(27, 8)) * (1 + 2j)
    x = form.zeros(own.stop - own.start)
    Level(matrix, 3, form).sweep(rhs[own], x, add=False)
    if WORLD.rank == 0:  # its overlap comes last, as in the chain
        seen = slice(own.stop + 3)
        expected = np.linalg.solve((np.eye(27) + 1j * dense)[seen, seen], rhs[seen])
        np.testing.assert_allclose(x, expected[own], atol=1e-13)
