"""Between fields on a mesh and NumPy arrays on a uniform grid."""

from .from_arrays import from_grid
from .to_arrays import on_grid, parts_of, values_on
