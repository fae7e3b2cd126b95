"""The draws of some samples, for all the noises of a problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..noise import BrownianPath
from ..noise.labelled import LabelledDraws
from ..problem import Problem
from ..support.types import Array


class Draws(NamedTuple):
    """The N(0, 1) values of one step: (draws, samples). The samples may be padded."""

    noise: Array
    forcing: Array | None = None


class Path:
    """``kind`` says what a scheme draws for each Brownian motion, and how that coarsens."""

    def __init__(
        self,
        kind: type[BrownianPath],
        problem: Problem,
        seed: int,
        samples: Sequence[int],
        coarsening: int,
        halved: bool,
    ) -> None:
        self._noise = kind(seed, samples, problem.modes, coarsening=coarsening, halved=halved)
        self._forcing = None
        if problem.forcing is not None:
            labels = problem.forcing.labels
            source = LabelledDraws(seed, samples, labels, problem.mesh.comm)
            self._forcing = kind(
                seed,
                source.samples,
                2 * len(labels),
                coarsening=coarsening,
                halved=halved,
                source=source,
            )

    def draws(self, step: int) -> Draws:
        forcing = None if self._forcing is None else self._forcing.normals(step)
        return Draws(self._noise.normals(step), forcing)
