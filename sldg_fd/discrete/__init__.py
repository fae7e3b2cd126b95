"""A problem's matrices, and its coefficients at the quadrature points."""
