"""The product with a table of modes, whose rows may come in pairs."""

import numpy as np
import pytest
from mpi4py import MPI

from sldg_fd.noise.table import Table

X = 2 * np.pi * (np.arange(222) + 0.5) / 222
WAVES = np.outer(X, np.arange(1, 17))
PERIODIC = np.c_[np.cos(WAVES), np.sin(WAVES)]
NEARLY = PERIODIC.copy()
NEARLY[5, 3] *= 1 + 1e-11
#: Each table, and the rows that it has to multiply.
TABLES = {
    "periodic": (PERIODIC, 111),
    "walls, with a point in the middle": (
        np.sin(np.outer(np.arange(1, 24), np.arange(1, 14)) * np.pi / 24),
        12,
    ),
    "one pair nearly": (NEARLY, 112),
    "no symmetry": (np.random.default_rng(1).normal(size=(37, 13)), 37),
    "no rows": (PERIODIC[:0], 0),
    "zero": (0 * PERIODIC, None),
    "repeated rows": (np.repeat(PERIODIC, 3, axis=0), None),
    "a zero mode": (np.c_[PERIODIC, 0 * X], None),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("samples", [1, 24])
def test_it_is_the_matrix_product(name, samples):
    values, rows = TABLES[name]
    table = Table(values, MPI.COMM_SELF)
    assert rows is None or table.entries == rows * values.shape[1]
    check_product(table, values, samples)


def check_product(table, values, samples):
    random = np.random.default_rng(2)
    x, start = (random.normal(size=(n, samples)) for n in values.shape[::-1])
    table.multiply(x, None, out := np.full_like(start, np.nan))
    np.testing.assert_allclose(out, values @ x, rtol=0, atol=3e-13)
    out[...] = start
    table.multiply(x, out, out)
    np.testing.assert_allclose(out, start + values @ x, rtol=0, atol=3e-13)
