"""Stationary states, their small oscillations, and the vortices of any state."""

from .eigen import eigenstates
from .excitations import excitations
from .ground import ground_state
from .state import State, SystemState, load_state
from .vacuum import vacuum_density
from .vortices import vortices
