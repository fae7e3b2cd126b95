"""The quick ways to assemble and to take matrices apart give what the plain ways give."""

import gc

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake.petsc import PETSc
from helpers import box_mesh, generic_problem

import sldg_fd as sl
from sldg_fd.discrete.assembly import Assembler
from sldg_fd.discrete.matrices import (
    block_diagonal,
    drop_roundoff,
    owned_rows,
    plus_blocks,
    stacked,
)
from sldg_fd.discrete.parts import Parts
from sldg_fd.mesh.geometry import facets_facing_axes
from sldg_fd.solvers.halo import Halo
from sldg_fd.solvers.relax import Format, Level
from sldg_fd.support import pieces

WORLD = fd.COMM_WORLD


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_CACHED_VALUES", 20)


def distributed(dense, block=1):
    """Of three ranks, the second has no rows."""
    cells = len(dense) // block
    ends = block * np.array([0, cells] if WORLD.size == 1 else [0, cells // 3, cells // 3, cells])
    own = slice(*ends[WORLD.rank : WORLD.rank + 2])
    rows = sp.csr_array(dense[own])
    sizes = ((rows.shape[0], len(dense)),) * 2
    return PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data)), own


def scattered(size):
    random = np.random.default_rng(1)
    return random.normal(size=(size, size)) * (random.random((size, size)) < 0.4)


@pytest.mark.parallel([1, 3])
def test_the_parts_of_a_matrix_outlive_it():
    dense = scattered(30)
    matrix, own = distributed(dense)
    for each in (drop_roundoff(matrix, keep=True), matrix):  # with NumPy's memory, and PETSc's
        parts = Parts.of(each)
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
