"""The equation: what users build, and the plain data that it becomes."""

from .base import AnyProblem, check_problem, equation_of, only_component
from .data import Component, Equation, TermsOnMesh
from .problem import Problem
from .system import System, problems_of
