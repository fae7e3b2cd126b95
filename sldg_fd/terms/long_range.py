"""The term φu, where the potential φ is linear in the density everywhere."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Self

import firedrake as fd
import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.special import spherical_jn

from ..cells.kernels import CellKernels
from ..expressions.calls import Call
from ..expressions.data import is_uniform, value_of
from ..expressions.frozen import copy_of, frozen
from ..flows.turns import DensityTurn, Response
from ..mesh.box import Axis, NotABox, box_without_conditions
from ..mesh.quadrature import Quadrature
from ..mesh.slabs import Slabs
from ..modes import AxisModes, BoxModes, is_quicker_by_waves
from ..reading.limits import mean_limit
from ..reading.numbers import depends_on_more
from ..support.arguments import check_magnitude, non_negative_number, real_number
from ..support.firedrake_types import Constant, Expr
from ..support.parallel import anywhere, largest, shared_errors
from ..support.private_api import wall_facets
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term

#: Along an axis of unequal cells, which has a dense matrix of that size.
_MOST_POINTS = 4096


class Interaction(ABC):
    inputs: tuple[Expr, ...] = ()
    #: All UFL behind it, also what it does not follow.
    reads = property(lambda self: self.inputs)

    @abstractmethod
    def response(self, quadrature: Quadrature) -> Response:
        """With its present numbers."""

    @abstractmethod
    def marks(self, response: Response, probe: Probe) -> Array: ...


class Poisson(Interaction):
    """The potential φ that solves (screening² - Δ)φ = strength |u|², for ``long_range=``.

    It has the problem's walls. Without screening or a Dirichlet wall, the mean density is taken
    off, and φ has the mean 0.

    Args:
        strength: a number or a Constant. With a negative dispersion, a negative one attracts.
        screening: one over the range of the force.

    Example:
        >>> gravity = sl.Poisson(-4 * np.pi)
    """

    def __init__(self, strength: float | Constant, screening: float = 0.0) -> None:
        self.inputs = (
            strength if is_uniform(strength) else fd.Constant(real_number("strength", strength)),
        )
        self._screening = non_negative_number("screening", screening)
        check_magnitude("screening", self._screening, may_be_tiny=True)

    strength = property(lambda self: self.inputs[0])
    screening = property(lambda self: self._screening)
    __essentials__ = property(lambda self: (self.strength, self.screening))

    def response(self, quadrature: Quadrature) -> Response:
        strength, shift = real_number("strength", value_of(self.strength)), self.screening**2

        def potential(cells: CellKernels, density: Array) -> Array:
            solution = cells.operators.solve(shift, cells.basis.project(strength * density))
            return cells.basis.at_points(solution)

        return potential

    def marks(self, response: Response, probe: Probe) -> Array:
        return probe.numbers(strength := value_of(self.strength), strength * self.screening)


class Convolution(Interaction):
    """The long-range potential φ = K * |u|² on a periodic box, for ``Problem(long_range=...)``.

    Args:
        transform: a NumPy function that takes an array for each component of the wavevector k, and
            gives ∫K exp(-ik·x). That must be real, and the same at -k. If it has no value at k =
            0, it takes its limit there, averaged over directions; or 0, if that is infinite.

    Example:
        >>> soft_core = sl.Convolution(lambda kx, ky: np.exp(-(kx**2 + ky**2)))
    """

    def __init__(self, transform: Callable[..., ArrayLike]) -> None:
        if not callable(transform) or isinstance(transform, fd.Function):
            raise TypeError(
                "Convolution takes a function of the wavevector's components, such as "
                "lambda kx, ky: np.exp(-kx**2 - ky**2)."
            )
        self._transform = transform

    reads = property(lambda self: getattr(self._transform, "constants", ()))

    def as_given_now(self) -> "Convolution":
        is_read = isinstance(self._transform, _Transform)
        return self if is_read else Convolution(_Transform(self._transform))

    def response(self, quadrature: Quadrature) -> Response:
        return _BySpectrum(self._transform, quadrature)

    def marks(self, response: Response, probe: Probe) -> Array:
        assert isinstance(response, _BySpectrum)
        return probe.own_scale(response.at_the_points())


class _BySpectrum:
    """It has as many waves as quadrature points."""

    def __init__(self, transform: Callable[..., ArrayLike], quadrature: Quadrature) -> None:
        self._transform, self._quadrature = transform, quadrature
        mesh, count = quadrature.mesh, quadrature.points_a_side
        try:
            if anywhere(mesh.comm, len(wall_facets(mesh)[0])):
                raise NotABox("the mesh has walls")
            box = box_without_conditions(mesh)
        except NotABox as reason:
            raise ValueError(
                "A Convolution needs a periodic box of intervals, quadrilaterals or hexahedra, but "
                f"{reason}. Use such a mesh, or Poisson."
            ) from None
        self._positions, self._shape = box.positions(count), [count * a.cells for a in box.axes]
        self._units = [2 * np.pi / np.ptp(axis.ticks) for axis in box.axes]
        axes = [_plane_waves(axis, count) for axis in box.axes]
        slabs = Slabs(self._positions, self._shape, mesh.comm)
        self._modes = BoxModes(axes, slabs)
        numbers = np.meshgrid(*(axis.values.ravel() for axis in axes), indexing="ij")
        self._factors, is_even = self._at(np.array([*map(self._modes.share_of, numbers)]))
        if is_even:  # along each axis, so cos + sin serves, which is real
            self._modes = BoxModes([*map(_real_if_dense, axes)], slabs)
        self._roots = np.sqrt(quadrature.weights)[:, None]

    def at_the_points(self) -> Array:
        """Its factors, each where the quadrature point with the same place along each axis is."""
        return self._at(np.array([at - n // 2 for at, n in zip(self._positions, self._shape)]))[0]

    def _at(self, numbers: Array) -> tuple[Array, bool]:
        """The factors of some waves, and whether all are even along each axis."""
        transform, comm = self._transform, self._quadrature.mesh.comm
        k = numbers * np.c_[self._units]
        with shared_errors(comm):
            mirrors = np.vstack([np.ones(len(k)), -np.ones(len(k)), 1 - 2 * np.eye(len(k))])
            factors, opposite, *mirrored = (_values(transform, k * m[:, None]) for m in mirrors)
            if k.size and depends_on_more(Call("transform", transform, len(k), False), k.T):
                raise ValueError(
                    "The transform of a Convolution is no function of k: its value at one "
                    "wavevector changes with the others, or from call to call. Work out any sum or "
                    "maximum beforehand."
                )
            if not np.isfinite(_raw(transform, np.zeros((len(k), 1)))).all():
                limit = mean_limit(partial(_raw, transform), len(k), min(self._units))
                for values in (factors, opposite, *mirrored):
                    values[~k.any(axis=0)] = 0.0 if self._quadrature.reads_as_format_3 else limit
        tolerance = 1e-12 * largest(comm, np.abs(factors))
        if largest(comm, np.abs(factors - opposite)) > tolerance:
            raise ValueError(
                "The transform of a Convolution differs between k and -k, so its kernel is not "
                "real. Give an even function."
            )
        for size, along in zip(self._shape, numbers):  # without its opposite, none would stay real
            factors[2 * along == -size] = 0.0
        return factors, largest(comm, np.abs(np.array(mirrored) - opposite)) <= tolerance

    def __call__(self, cells: CellKernels, density: Array) -> Array:
        return self._modes.filtered(self._factors, self._roots * density) / self._roots


class _Transform:
    """With the values that its variables and Constants have now."""

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        #: Those that it has read.
        self.constants = list[Constant]()
        self._function = frozen(function, self._copy_of)

    def _copy_of(self, constant: Constant) -> Constant:
        self.constants.append(constant)
        return copy_of(constant)

    def __call__(self, *k: Array) -> ArrayLike:
        return self._function(*k)


def _example(k: Array) -> str:
    return f"lambda {', '.join(['kx', 'ky', 'kz'][: len(k)])}: np.exp(-kx**2)"


def _raw(transform: Callable[..., ArrayLike], k: Array) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(transform(*k.copy()), k.shape[1:]) * 1.0
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The transform of a Convolution failed on arrays of wavenumbers ({error}); write it "
            f"like {_example(k)}."
        ) from error


def _values(transform: Callable[..., ArrayLike], k: Array) -> Array:
    found, is_a_wave = _raw(transform, k), k.any(axis=0)
    if not np.isfinite(found[is_a_wave]).all() or np.imag(found[np.isfinite(found)]).any():
        raise ValueError(
            f"The transform of a Convolution must be real and finite, like {_example(k)}."
        )
    return np.where(np.isfinite(found), found.real, 0.0)


def _plane_waves(axis: Axis, count: int) -> AxisModes:
    """The plane waves of an axis with so many points in a cell. Their values are their numbers."""
    size = count * axis.cells
    numbers: np.ndarray = np.arange(size) - size // 2
    if axis.is_uniform and is_quicker_by_waves(size):
        # A wave over the cells stands for all plane waves that differ by whole turns in a cell.
        numbers = numbers[np.argsort(numbers % axis.cells, kind="stable")].reshape(-1, count)
        in_one = _integrals(axis.ticks[:2], count, 2 * np.pi * numbers.ravel() / np.ptp(axis.ticks))
        return AxisModes(numbers, in_one.reshape(-1, count, count).swapaxes(1, 2))
    if size > _MOST_POINTS:
        raise ValueError(
            f"A Convolution takes at most {_MOST_POINTS} quadrature points along an axis of "
            f"unequal cells, but this mesh has {size}. Use equal cells, fewer cells of a higher "
            "degree, or Poisson."
        )
    whole = _integrals(axis.ticks, count, 2 * np.pi * numbers / np.ptp(axis.ticks))
    return AxisModes(numbers[None], whole.T[None])


def _real_if_dense(waves: AxisModes) -> AxisModes:
    is_dense = len(waves.blocks) == 1
    return AxisModes(waves.values, waves.blocks.real + waves.blocks.imag) if is_dense else waves


def _integrals(ticks: Array, count: int, wavenumbers: Array) -> np.ndarray:
    """Of the unit waves on some cells times each point's unit polynomial: (waves, points)."""
    (nodes, weights), degrees = legendre.leggauss(count), np.arange(count)
    widths, centres = np.diff(ticks), (ticks[1:] + ticks[:-1]) / 2 - ticks[0]
    bessels = spherical_jn(degrees, np.outer(wavenumbers, widths / 2)[..., None])
    polynomials = (legendre.legvander(nodes, count - 1) * (2 * degrees + 1)).T
    in_cells = bessels * 1j**degrees @ (np.sqrt(weights / 2) * polynomials)
    factors = np.exp(1j * np.outer(wavenumbers, centres)) * np.sqrt(widths / math.fsum(widths))
    return np.reshape(factors[..., None] * in_cells, (len(factors), -1))


class LongRange(Term):
    keyword = "long_range"

    def __init__(self, interaction: Interaction) -> None:
        self.interaction, self.inputs = interaction, interaction.inputs

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        if not isinstance(value, Interaction):
            raise TypeError(
                f"long_range must be a Poisson or a Convolution, not {type(value).__name__}."
            )
        setting.refuse_time(cls.keyword, value.reads)
        return cls(value)

    __essentials__ = property(lambda self: self.interaction)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], DensityTurn]:
        return lambda: DensityTurn(None, responses=(self.interaction.response(quadrature),))

    def fingerprint(self, values: DensityTurn, probe: Probe) -> Fingerprint:
        name = f"{self.keyword} ({type(self.interaction).__name__})"
        return {name: self.interaction.marks(values.responses[0], probe)}
