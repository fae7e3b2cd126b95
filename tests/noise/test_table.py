"""The product with a table of modes."""

import numpy as np
import pytest
from mpi4py import MPI

from sldg_fd.noise.table import Table


@pytest.mark.parametrize("shape", [(222, 32), (23, 13), (1, 1), (0, 4)])
@pytest.mark.parametrize("samples", [1, 24])
def test_it_is_the_matrix_product(shape, samples):
    random = np.random.default_rng(2)
    values = random.normal(size=shape)
    table = Table(values, MPI.COMM_SELF)
    x, start = (random.normal(size=(n, samples)) for n in values.shape[::-1])
    table.multiply(x, None, out := np.full_like(start, np.nan))
    np.testing.assert_allclose(out, values @ x, rtol=0, atol=3e-13)
    out[...] = start
    table.multiply(x, out, out)
    np.testing.assert_allclose(out, start + values @ x, rtol=0, atol=3e-13)
