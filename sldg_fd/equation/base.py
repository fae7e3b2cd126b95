"""What a ``Problem`` and a ``System`` have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, Self

from ..support.names import of_component
from .data import Component, Equation


class AnyProblem(ABC):
    """A ``Problem`` or a ``System``. It holds the user's arguments, and the equation they give."""

    def __init__(self, arguments: Mapping[str, Any], equation: Equation) -> None:
        self.mesh, self.dimension, self.degree = equation.mesh, equation.dimension, equation.degree
        self.space, self.quadrature = equation.function_space, equation.quadrature
        self.unknowns, self.modes = equation.unknowns, equation.modes
        self.time = equation.clock.constant
        self._arguments = dict(arguments)
        self._equation = equation

    def __setattr__(self, name: str, value: object) -> None:
        if "_equation" in vars(self):
            raise AttributeError(
                f"A Problem cannot be changed, so setting {name} would be ignored. Build a new "
                "Problem, as with problem.replace(...), or assign "
                "to a Constant or Function inside its data."
            )
        super().__setattr__(name, value)

    @abstractmethod
    def replace(self, **changes: Any) -> Self: ...

    def set_time(self, t: float) -> None:
        """Set the Constant ``time``, as a scheme of one's own must before it evaluates a form."""
        self._equation.clock.set(t)

    @property
    def __essentials__(self) -> dict[str, object]:
        """What the ranks of a call compare."""
        equation = self._equation
        found: dict[str, object] = {term.keyword: term.__essentials__ for term in equation.terms}
        for name, component in zip_longest(equation.names, equation.components):
            own: dict[str, object] = {
                "degree": (component.degree, component.quadrature.degree),
                "mesh": component.unknowns,
                "initial": component.initial,
            }
            own |= {term.keyword: term.__essentials__ for term in component.terms}
            found |= {of_component(name, key): value for key, value in own.items()}
        return found | {"components": equation.names}


def check_problem(problem: object) -> AnyProblem:
    if not isinstance(problem, AnyProblem):
        raise TypeError(f"Expected an sldg_fd.Problem or System, not {type(problem).__name__}.")
    return problem


def equation_of(problem: object) -> Equation:
    return check_problem(problem)._equation


def only_component(problem: object, who: str) -> Component:
    """The component of a ``Problem``. The error for a system names ``who`` asked."""
    equation = equation_of(problem)
    if equation.names:
        raise TypeError(f"{who} takes one Problem, not a System; give it one of the components.")
    return equation.components[0]
