"""Names for the types of Firedrake, UFL and PETSc.

Their own annotations are too incomplete to check against, so meshes, spaces and Functions are
protocols with the members that the package uses.
"""

from __future__ import annotations

from typing import Any, Protocol, TypeAlias

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from .types import Array, Comm


class Mesh(Protocol):
    comm: Comm
    name: str
    coordinates: Function
    extruded: bool
    geometric_dimension: int
    topological_dimension: int

    def ufl_cell(self) -> ufl.Cell: ...


class FunctionSpace(Protocol):
    def mesh(self) -> Mesh: ...
    def dim(self) -> int: ...
    def cell_node_map(self) -> Any: ...
    def ufl_element(self) -> ufl.AbstractFiniteElement: ...


class Dat(Protocol):
    data: Array
    data_ro: Array
    data_wo: Array
    data_ro_with_halos: Array


class Function(Protocol):
    dat: Dat
    ufl_shape: tuple[int, ...]

    def name(self) -> str: ...
    def function_space(self) -> FunctionSpace: ...
    def ufl_element(self) -> ufl.AbstractFiniteElement: ...


Constant: TypeAlias = fd.Constant
Ensemble: TypeAlias = fd.Ensemble

Expr: TypeAlias = ufl.core.expr.Expr
Form: TypeAlias = ufl.Form
#: What users give as a field: UFL, a Function, a Constant or a number.
Data: TypeAlias = Expr | float
#: The real and the imaginary part of a field.
Pair: TypeAlias = tuple[Expr, Expr]

Mat: TypeAlias = PETSc.Mat
Vec: TypeAlias = PETSc.Vec
KSP: TypeAlias = PETSc.KSP
Options: TypeAlias = OptionsManager
