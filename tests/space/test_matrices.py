"""The quick ways to assemble and to take matrices apart give what the plain ways give."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import box_mesh, distributed, generic_problem, scattered

import sldg_fd as sl
from sldg_fd.space.assembly import Assembler
from sldg_fd.space.matrices import SplitRows, drop_roundoff, owned_rows, plus_blocks, stacked
from sldg_fd.support import pieces
from sldg_fd.support.blocks import block_diagonal

WORLD = fd.COMM_WORLD


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_CACHED_VALUES", 20)


@pytest.mark.parallel([1, 3])
def test_rows_are_split_by_the_owner_of_their_columns():
    dense = scattered(30)
    matrix, own = distributed(dense)
    parts = SplitRows.of(matrix)
    np.testing.assert_array_equal(parts.own.toarray(), dense[own, own])
    np.testing.assert_array_equal(owned_rows(parts.as_matrix(WORLD)).toarray(), dense[own])


@pytest.mark.parallel([1, 3])
def test_round_off_is_measured_against_the_whole_row():
    dense = scattered(30)
    dense[0, [1, 29]], dense[2], dense[4, 4] = (1.0, 1e15), 0, np.nan
    dense[20] *= 1e-30
    expected = dense.copy()
    expected[0, :29] = 0
    matrix, own = distributed(dense)
    found = owned_rows(drop_roundoff(matrix))
    np.testing.assert_array_equal(found.toarray(), expected[own])
    assert found.nnz == np.count_nonzero(expected[own])


@pytest.mark.parallel([1, 3])
def test_sums_and_stacks():
    dense, packed = scattered(30), np.random.default_rng(2).normal(size=(15, 3))
    matrix, own = distributed(dense, 2)
    positions = np.array([[0, 1], [1, 2]])
    blocks = block_diagonal(packed[own.start // 2 : own.stop // 2], positions)
    total = plus_blocks(-0.3, matrix, blocks)
    expected = -0.3 * dense + sp.block_diag(packed[:, positions]).toarray()
    np.testing.assert_allclose(owned_rows(total).toarray(), expected[own], atol=1e-15)
    both = owned_rows(stacked([matrix, total])).toarray()
    np.testing.assert_allclose(both, np.vstack([dense[own], expected[own]]), atol=1e-15)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_the_quick_assembly_is_firedrakes(cell):
    problem = generic_problem(box_mesh(cell, 5))
    u, v = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)
    assembler = Assembler(problem.space, sl.forms.mass(problem, u, v), problem.dimension)
    axis = fd.Constant([0] * problem.dimension)
    form = sl.forms.gradient(problem, u, axis * v)
    for unit in np.eye(problem.dimension):
        axis.assign(unit)
        expected = owned_rows(fd.assemble(form).petscmat).toarray()
        np.testing.assert_allclose(
            owned_rows(assembler.sparse(form)).toarray(), expected, atol=1e-13
        )
