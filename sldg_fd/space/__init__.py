"""A problem's matrices, and its coefficients at the quadrature points."""

from .discretisation import Discretisation, discretise, is_assembled, is_nonlinear
