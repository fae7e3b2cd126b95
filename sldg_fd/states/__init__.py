"""Stationary states: the ground state, and the eigenstates of the linear part."""

from .eigen import eigenstates
from .ground import ground_state
from .state import State
