"""The numbers that a user's function gives. They are the authority on what it means."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..expressions.calls import Call, NoNumbers, is_real
from ..expressions.frozen import copy_of, frozen
from ..mesh import spaces
from ..support.firedrake_types import Constant, Mesh
from ..support.private_api import without_a_value
from ..support.types import Array
from .arguments import Arguments, example

_SAMPLE_SIZE, _AT_OTHER_TIMES = 4096, 256
#: The unit of time is not known.
_TRIAL_TIMES = 0.37 * 30.0 ** np.arange(-9, 5)
_IRRATIONAL = np.sqrt([2.0, 3.0, 5.0])
_SAMPLES = WeakKeyDictionary[Mesh, Array]()


def sample_of(mesh: Mesh) -> Array:
    """The same on all ranks: shuffled points all over the mesh, on no line that anyone writes."""
    if mesh not in _SAMPLES:
        cells, dimension = spaces.dg_space(mesh, 0).dim(), spaces.dimension(mesh)
        inside: Array = (
            np.outer(np.arange(1.0, 2 + _SAMPLE_SIZE // cells), _IRRATIONAL[:dimension]) % 1
        )
        if spaces.is_simplex(mesh):
            inside = np.diff(np.sort(inside), prepend=0.0)
        own = spaces.physical_points(mesh, inside)[:: 1 + cells // (8 * _SAMPLE_SIZE)]
        points = np.concatenate(mesh.comm.allgather(own.reshape(-1, dimension)))
        _SAMPLES[mesh] = np.random.default_rng(0).permutation(points)
    return _SAMPLES[mesh]


@contextmanager
def without_values(clocks: Sequence[Constant]) -> Iterator[None]:
    with ExitStack() as stack:
        for clock in clocks:
            stack.enter_context(without_a_value(clock))
        yield


def call_of(
    name: str,
    function: Callable[..., Any],
    arguments: Arguments,
    clocks: Sequence[Constant],
    points: Array,
) -> Call:
    """The first way to call it that gives numbers at the ``points``; or a TypeError."""
    held = list[Constant]()

    def is_a_clock(constant: Constant) -> bool:
        return any(constant is clock for clock in clocks)

    def as_it_is_now(constant: Constant) -> Constant:
        held.append(constant)
        return constant if is_a_clock(constant) else copy_of(constant)

    plain = Call(name, frozen(function, as_it_is_now), *arguments)
    ways = [plain, replace(plain, is_pointwise=True)]
    if held:  # it may compute with Constants as if they were numbers, and must then follow them
        views = frozen(function, lambda c: c.dat.data_ro.reshape(c.ufl_shape))
        others = tuple(constant for constant in held if not is_a_clock(constant))
        own_clocks = tuple(clocks) * any(map(is_a_clock, held))
        ways.insert(1, replace(plain, function=views, clocks=own_clocks, parameters=others))
    errors = list[Exception]()
    for call in ways:
        if call.is_pointwise and isinstance(errors[0], NoNumbers):
            break  # it is written for arrays, and at one point a mean or a minimum would be lost
        try:
            call(points[: 7 if held or call.is_pointwise else None])
        except Exception as error:
            errors.append(error)
        else:
            return replace(call, clocks=tuple(clocks)) if _reads(clocks, call, points) else call
    raise TypeError(
        f"{name} failed on arrays of coordinates ({errors[0]}). It must return one number for "
        f"each point; write it like {example(arguments.coordinates)} np.exp(-x**2)."
        if arguments.coordinates
        else f"{name} failed at t = 0 ({errors[0]}); it must return one number for a time."
    ) from errors[0]


def _reads(clocks: Sequence[Constant], call: Call, points: Array) -> bool:
    try:
        with without_values(clocks):
            call(points[:_AT_OTHER_TIMES])
    except Exception:
        return True
    return False


def _trials(call: Call, points: Array) -> Iterator[tuple[Array, float, np.ndarray]]:
    """Some points, a time, and the values there."""
    few = points[:_AT_OTHER_TIMES]
    first = few if call.is_pointwise else points
    yield first, 0.0, call(first)
    for t in _TRIAL_TIMES if call.moves else ():
        with suppress(Exception):  # a table may end before that
            yield few, t, call(few, t)


def differ(values: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    """Where, beyond their round-off. Only finite ``values`` count."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
    with np.errstate(invalid="ignore"):
        are_close = np.abs(values - others) <= tolerance * sizes + 1e-13 * sizes.max()
    return np.asarray(np.isfinite(values) & ~are_close)


def agrees(call: Call, formula: Callable[[Array, float], Any], points: Array) -> bool:
    for some, t, values in _trials(call, points):
        if (wrong := differ(values, formula(some, t), 1e-9)).any():
            # A huge phase or a cancellation leaves nothing to compare.
            is_unsteady = differ(values, call(some * (1 + 1e-14), t * (1 + 1e-14)), 1e-10)
            if (wrong & ~is_unsteady).any():
                return False
    return True


def is_complex(call: Call, points: Array) -> bool:
    return not all(is_real(values) for *_, values in _trials(call, points))


def depends_on_more(call: Call, points: Array) -> bool:
    """Whether a value changes with the other points of the call, or from one call to the next."""
    for some, t, values in _trials(call, points):
        for part in (slice(None, None, -3), slice(5, 2, -1)) if call.coordinates else (slice(1),):
            expected = values.copy()
            try:
                expected[part] = call(some[part], t)
            except Exception:
                return True
            if differ(values, expected, 1e-6).any():
                return True
    return False
