"""A problem's data at the quadrature points, kept in step with the user's changes."""

from __future__ import annotations

import numpy as np

from ..mesh.expressions import Watch, value_of
from ..noise.base import Synthesis
from ..problem import Problem
from ..support.arguments import real_number
from ..support.parallel import anywhere
from ..support.types import Array


class PointData:
    """The potential and the noise of one problem. Get it from ``data_of``, which shares it."""

    def __init__(self, problem: Problem) -> None:
        self._comm, self._quadrature = problem.mesh.comm, problem.quadrature
        self._noise, self._mesh_watch = problem.noise, problem.mesh_watch
        self._nonlinearity = problem.nonlinearity
        self._potential = np.zeros(problem.quadrature.size)
        self._potential_watch = Watch([] if problem.potential is None else [problem.potential])
        if problem.potential is not None:
            self._evaluate = problem.evaluate_potential
            self._potential = self._evaluate()[:, 0]
        self._noise_watch = Watch(() if self._noise is None else self._noise.inputs)
        self._synthesis = None if self._noise is None else self._noise.synthesis(self._quadrature)

    def potential(self) -> Array:
        """Q now. The same array object comes back for as long as Q stays the same."""
        if self._changed(self._potential_watch):
            self._potential = self._evaluate()[:, 0]
            self._potential_watch.accept()
        return self._potential

    def synthesis(self) -> Synthesis | None:
        if self._noise is not None and self._changed(self._noise_watch):
            self._synthesis = self._noise.synthesis(self._quadrature)
            self._noise_watch.accept()
        return self._synthesis

    def nonlinearity(self) -> float:
        value = self._nonlinearity
        return 0.0 if value is None else real_number("nonlinearity", value_of(value))

    def check_mesh(self) -> None:
        if self._changed(self._mesh_watch):
            raise ValueError(
                "The mesh coordinates changed after the Problem was built; move the mesh "
                "first, or build a new Problem."
            )

    def _changed(self, watch: Watch) -> bool:
        return bool(watch) and anywhere(self._comm, watch.changed())


def data_of(problem: Problem) -> PointData:
    if "data" not in problem.cache:
        problem.cache["data"] = PointData(problem)
    problem.cache["data"].check_mesh()
    return problem.cache["data"]
