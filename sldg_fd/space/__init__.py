"""The equation in space: a basis, the kinetic operator, and the terms' values at the points."""

from .base import Space
from .box_space import BoxSpace
from .discretisation import (
    BatchKernels,
    DiscreteComponent,
    Discretisation,
    discretise,
    discretise_by_axes,
)
from .mesh_space import MeshSpace
