"""The quick ways to assemble and to take matrices apart give what the plain ways give."""

import gc

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import box_mesh, distributed, generic_problem, scattered

import sldg_fd as sl
from sldg_fd.discrete.assembly import Assembler
from sldg_fd.discrete.matrices import drop_roundoff, owned_rows, plus_blocks, stacked
from sldg_fd.discrete.split_rows import SplitRows
from sldg_fd.mesh.geometry import facets_facing_axes
from sldg_fd.support import pieces
from sldg_fd.support.blocks import block_diagonal

WORLD = fd.COMM_WORLD


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_CACHED_VALUES", 20)


@pytest.mark.parallel([1, 3])
def test_the_parts_of_a_matrix_outlive_it():
    dense = scattered(30)
    matrix, own = distributed(dense)
    for each in (drop_roundoff(matrix, keep=True), matrix):  # with NumPy's memory, and PETSc's
        parts = SplitRows.of(each)
        each.destroy()
        gc.collect()
        litter = [np.full(size, 7.0) for size in range(1, 400)]
        whole = parts.other.toarray()
        whole[:, own] += parts.own.toarray()
        np.testing.assert_array_equal(whole, dense[own])
        assert all((array == 7).all() for array in litter)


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
@pytest.mark.parametrize("cell, facing", [("interval", 1), ("triangle", 2 / 3)])
def test_the_quick_assembly_is_firedrakes(cell, facing):
    problem = generic_problem(box_mesh(cell, 5))
    u, v = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)
    assembler = Assembler(problem.space, sl.forms.mass(problem, u, v), problem.dimension)
    axis, flags = fd.Constant([0] * problem.dimension), facets_facing_axes(problem.mesh)
    assert WORLD.allreduce(flags.sum()) == pytest.approx(facing * WORLD.allreduce(flags.shape[1]))
    form = sl.forms.gradient(problem, u, axis * v)
    for unit in np.eye(problem.dimension):
        axis.assign(unit)
        expected = owned_rows(fd.assemble(form).petscmat).toarray()
        for skipped in (None, flags[unit == 0].any(axis=0)):
            found = owned_rows(assembler.sparse(form, skipped)).toarray()
            np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_slightly_tilted_facet_faces_no_axis():
    mesh = fd.UnitSquareMesh(3, 3, quadrilateral=True)
    mesh.coordinates.dat.data[:, 0] += 1e-12 * mesh.coordinates.dat.data[:, 1]
    assert facets_facing_axes(mesh).sum(axis=1).tolist() == [0, 6]
