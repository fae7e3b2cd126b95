"""The Brownian motions that terms declare, and their draws for some samples."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..support.types import Array, Comm
from .base import Noise
from .brownian import BrownianPath
from .coloured import ColouredDraws
from .labelled import INITIAL_STREAM, LabelledDraws
from .levy_areas import PathWithAreas

#: By a driver's name, the N(0, 1) values of one step: (rows, samples). Those for areas come after
#: those for increments. The samples may be padded.
Draws: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Driver:
    """One Brownian motion for each of ``modes``, or two if it ``is_complex``."""

    name: str
    modes: Noise
    is_complex: bool = False
    #: Whether a scheme that uses Lévy areas draws them for it.
    has_areas: bool = True
    #: Whether it is drawn once, for the initial value, and not in the steps.
    at_start: bool = False
    #: Drivers of one kind are independent if these differ. By default it follows from the name.
    stream: int | None = None
    #: Above 0, its motions are integrals of Ornstein–Uhlenbeck processes.
    correlation_time: float = 0.0

    @property
    def rows(self) -> int:
        """Of its increments on this rank."""
        return 2 * len(self.modes.labels) if self.is_complex else self.modes.count

    def path(
        self,
        seed: int,
        samples: Sequence[int],
        comm: Comm,
        with_areas: bool,
        dt: float = math.nan,
        coarsening: int = 1,
        halved: bool = False,
    ) -> BrownianPath:
        """For steps of ``dt``. The last two are as ``BrownianPath`` takes them."""
        digest = hashlib.sha256(self.name.encode()).digest()
        key = int.from_bytes(digest[:7], "little") if self.stream is None else self.stream
        source: Callable[[int, int], Array] | None = None
        if self.is_complex:
            labelled = LabelledDraws(seed, samples, self.modes.labels, comm, key)
            source, samples = labelled, labelled.samples
        if self.correlation_time:
            white = BrownianPath(seed, samples, self.rows, key=key, source=source).underlying
            ratio = dt * (1 + halved) / coarsening / self.correlation_time
            source, halved = ColouredDraws(white, ratio, halved), False
        kind = PathWithAreas if with_areas and self.has_areas else BrownianPath
        refinement = {"coarsening": coarsening, "halved": halved}
        return kind(seed, samples, self.rows, key=key, source=source, **refinement)


class Path:
    """The draws of some samples, for all the drivers of a problem."""

    def __init__(
        self,
        drivers: Sequence[Driver],
        seed: int,
        samples: Sequence[int],
        comm: Comm,
        with_areas: bool = False,
        **steps: Any,
    ) -> None:
        self._paths = {d.name: d.path(seed, samples, comm, with_areas, **steps) for d in drivers}

    def draws(self, step: int) -> Draws:
        return {name: path.normals(step) for name, path in self._paths.items()}

    def initial_draws(self) -> Draws:
        return {name: path.underlying(0, INITIAL_STREAM) for name, path in self._paths.items()}
