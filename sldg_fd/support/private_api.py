"""Every use of what Firedrake, PyOP2 and their compilers do not promise to keep."""

from __future__ import annotations

import gc
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from typing import Any

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from .firedrake_types import Expr, Form
from .types import Array, Comm, Indices

TESTED_FIREDRAKE = "2026.10"
_LARGE_CELL, _LARGE_STACK_BYTES = 150, 2**29


@contextmanager
def _using(name: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"sldg_fd needs {name}, which Firedrake {metadata.version('firedrake')} does not have "
            f"in the expected form. It was tested with Firedrake {TESTED_FIREDRAKE}; install "
            "that, or a newer sldg_fd."
        ) from error


def compile_c(code: str, flags: Sequence[str], comm: Comm) -> str:
    """The path of a library from PyOP2's compiler and disk cache."""
    with _using("pyop2.compilation.load"):
        from pyop2.compilation import load
    return str(load(code, "c", flags, comm=comm)._name)


def avoid_faulty_vectoriser() -> None:
    """For every kernel that this process compiles, Firedrake's own among them.

    GCC 15 and 16 vectorise some nested loops wrongly, even at -O2. An interpolation of a pair
    of Functions then has wrong values at half of its points.
    """
    with _using("pyop2.compilation.Compiler.cflags"):
        from pyop2.compilation import Compiler

        usual = Compiler.cflags.fget

    def cflags(compiler: Compiler) -> tuple[str, ...]:
        with _using("the name and version of PyOP2's compiler"):
            is_faulty = "GNU" in compiler._name and compiler._version.major >= 15
        return (*usual(compiler), *["-fno-tree-loop-vectorize"] * is_faulty)

    Compiler.cflags = property(cflags)


def empty_matrix(form: Form) -> fd.Matrix:
    """For the spaces of ``form``, without the search for its pattern."""
    with _using("firedrake.assemble.ExplicitMatrixAssembler"):
        from firedrake.assemble import ExplicitMatrixAssembler
    return ExplicitMatrixAssembler(form, mat_type="aij", allocation_integral_types=()).allocate()


def add_form(form: Form, matrix: fd.Matrix) -> None:
    """As ``assemble(tensor=)``, whose zeroing would give back the room that a matrix has."""
    with _using("firedrake.assemble.ExplicitMatrixAssembler"):
        from firedrake.assemble import ExplicitMatrixAssembler

        assembler = ExplicitMatrixAssembler(form, mat_type="aij", needs_zeroing=False)
        is_large = form.arguments()[0].function_space().cell_node_map().arity > _LARGE_CELL
        for loop in assembler.parloops(matrix):
            if is_large:
                loop._compute = partial(_compute_with_a_large_stack, loop)
            loop()
        assembler.result(matrix)


def _compute_with_a_large_stack(loop: Any, cells: Any) -> None:
    """Firedrake's kernels keep a facet's matrix on the stack, and the main thread's is limited.

    MPI belongs to the main thread, so the other one runs the compiled kernel and nothing else.
    """
    from pyop2.global_kernel import compile_global_kernel

    kernel = compile_global_kernel(loop.global_kernel, loop.comm)
    arguments = cells.offset, cells.offset + cells.size, *loop.arglist
    usual_size, was_collecting = threading.stack_size(_LARGE_STACK_BYTES), gc.isenabled()
    gc.disable()  # a collection there could free a communicator
    try:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(kernel, *arguments).result()
    finally:
        threading.stack_size(usual_size)
        if was_collecting:
            gc.enable()


def most_cells_on_a_facet(mesh: fd.MeshGeometry) -> int:
    with _using("a mesh's topology_dm"):
        plex = mesh.topology_dm
    return max(map(plex.getSupportSize, range(*plex.getHeightStratum(1))), default=0)


def has_overlap(mesh: fd.MeshGeometry) -> bool:
    """Whether this rank has the neighbours of all its cells. A loaded mesh's flags do not say."""
    with _using("a mesh's interior_facets"):
        cells, owned = mesh.interior_facets.facet_cell.reshape(-1, 2), mesh.cell_set.size
    return not ((cells.min(axis=1) < 0) & (cells.max(axis=1) < owned)).any()


def inner_facets(mesh: fd.MeshGeometry) -> tuple[Indices, Indices]:
    """For this rank's facets between cells: the two cells, and the facet's number in each."""
    with _using("a mesh's interior_facets"):
        facets = mesh.interior_facets
        cells = facets.facet_cell.reshape(-1, 2)[: facets.set.size]
        return cells, facets.local_facet_dat.data_ro.reshape(-1, 2).astype(int)


def inner_facet_nodes(space: fd.FunctionSpace) -> Indices:
    """The values of ``interior_facet_node_map``, which Firedrake would gather one by one."""
    with _using("a space's entity_node_lists"):
        facets, lists = space.mesh().interior_facets, space._shared_data.entity_node_lists
        if facets.set not in lists:
            cells = facets.facet_cell.reshape(-1, 2)
            nodes = space.cell_node_map().values_with_halo[cells]
            nodes[cells < 0] = -1
            lists[facets.set] = nodes.reshape(len(cells), 2 * nodes.shape[2])
    return np.asarray(space.interior_facet_node_map().values_with_halo)


def wall_facets(mesh: fd.MeshGeometry) -> tuple[Indices, dict[int, np.ndarray]]:
    """This rank's exterior facets as rows of (cell, facet of that cell), and a mask by marker."""
    with _using("a mesh's exterior_facets and topology_dm"):
        facets, plex = mesh.exterior_facets, mesh.topology_dm
        owned, marked = slice(facets.set.size), {}
        local = facets.local_facet_dat.data_ro.ravel().astype(int)
        walls = np.c_[facets.facet_cell.ravel()[owned], local]
        for marker in map(int, facets.unique_markers):
            present = plex.getStratumSize("Face Sets", marker)
            members = plex.getStratumIS("Face Sets", marker).indices if present else []
            marked[marker] = np.isin(facets.facets[owned], members)
    return walls, marked


def tabulate(space: fd.FunctionSpace, points: Array) -> Array:
    """The basis functions at points of the reference cell: (points, basis functions)."""
    with _using("FInAT's basis_evaluation and GEM's interpreter"):
        from finat.point_set import PointSet
        from gem.interpreter import evaluate

        element = space.finat_element
        element = getattr(element, "base_element", element)
        basis = element.basis_evaluation(0, PointSet(points))[(0,) * points.shape[1]]
        values, size = evaluate([basis])[0].arr, element.space_dimension()
    return np.array(np.broadcast_to(values.reshape(-1, size), (len(points), size)))


def reference_nodes(space: fd.FunctionSpace) -> Array:
    """The points of the reference cell at which a nodal space holds its values."""
    with _using("FInAT's dual_basis"):
        return np.array(space.finat_element.dual_basis[1].points)


def simplex_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """The points and weights of Firedrake's default rule on the reference simplex."""
    with _using("FIAT's create_quadrature"):
        from FIAT import ufc_simplex
        from FIAT.quadrature_schemes import create_quadrature

        rule = create_quadrature(ufc_simplex(dimension), degree)
        return np.asarray(rule.get_points()), np.asarray(rule.get_weights())


def simplex_scheme(points: Array, weights: Array) -> object:
    """A rule on the reference simplex, in the form that ``dx(scheme=...)`` takes."""
    with _using("FInAT's QuadratureRule"):
        from FIAT import ufc_simplex
        from finat.point_set import PointSet
        from finat.quadrature import QuadratureRule

    class SignedRule(QuadratureRule):
        @property
        def ufl_signature(self) -> str:  # lets UFL cache the forms that use it
            return str(hash(self))

    return SignedRule(PointSet(points), weights, ref_el=ufc_simplex(points.shape[1]))


def with_operands(node: Expr, operands: Iterable[Expr]) -> Expr:
    """A UFL node like ``node``, over other operands."""
    operands = tuple(operands)
    if all(new is old for new, old in zip(operands, node.ufl_operands)):
        return node
    with _using("UFL's _ufl_expr_reconstruct_"):
        return node._ufl_expr_reconstruct_(*operands)


def refresh_halos(functions: Iterable[fd.Function]) -> None:
    """Firedrake cannot know of a write through a view of ``dat.data`` that the user kept."""
    with _using("a Dat's halo_valid and _data"):
        for dat in (dat for f in functions if f.comm.size > 1 for dat in f.dat):
            # A relabelled mesh's coordinates are read-only, and cannot take an exchange.
            if dat._data.flags.writeable:
                dat.halo_valid = False


@contextmanager
def vtk_node_order() -> Iterator[None]:
    """Mend two things in the order that Firedrake gives the nodes of a cell in a VTK file.

    It compares all pairs of nodes in Python, which takes minutes at a high degree. And it lists
    those of an interval from left to right, where VTK wants both ends first.
    """
    with _using("firedrake.output.paraview_reordering"):
        from firedrake.output import paraview_reordering as orders

        usual_invert, usual_place = orders.invert, orders.vtk_interval_local_coord

    def invert(wanted: Sequence[Array], nodes: Sequence[Array]) -> list[int]:
        gaps, order = KDTree(np.vstack(nodes)).query(np.vstack(wanted))
        is_clear = np.max(gaps) < 1e-8 and len(np.unique(order)) == len(nodes) == len(wanted)
        return np.asarray(order).tolist() if is_clear else usual_invert(wanted, nodes)

    def place_on_an_interval(index: int, degree: int) -> float:
        return float(index) if index < 2 else (index - 1) / degree

    orders.invert, orders.vtk_interval_local_coord = invert, place_on_an_interval
    try:
        yield
    finally:
        orders.invert, orders.vtk_interval_local_coord = usual_invert, usual_place


@contextmanager
def without_a_value(constant: fd.Constant) -> Iterator[None]:
    """During the block it serves in formulas, but any look at its number raises an error."""
    members = vars(constant)
    before = dict(members)
    members["dat"] = None
    try:
        yield
    finally:
        del members["dat"]
        members.update(before)
