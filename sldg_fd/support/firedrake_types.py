"""Names for the types of Firedrake, UFL and PETSc."""

from __future__ import annotations

from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from petsctools import OptionsManager

Mesh: TypeAlias = fd.MeshGeometry
Space: TypeAlias = WithGeometry
Function: TypeAlias = fd.Function
Constant: TypeAlias = fd.Constant
Ensemble: TypeAlias = fd.Ensemble

Expr: TypeAlias = ufl.core.expr.Expr
Form: TypeAlias = ufl.Form
Measure: TypeAlias = ufl.Measure
#: What users give as a field: UFL, a Function, a Constant or a number.
Data: TypeAlias = Expr | float
#: The real and the imaginary part of a field.
Pair: TypeAlias = tuple[Expr, Expr]

Mat: TypeAlias = PETSc.Mat
Vec: TypeAlias = PETSc.Vec
KSP: TypeAlias = PETSc.KSP
Options: TypeAlias = OptionsManager
