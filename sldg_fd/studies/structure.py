"""Checks of the conservation laws along one path.

They measure with UFL forms and know only a stepper's ``advance()``, ``real`` and ``imag``, so
they are independent of the fast path and can judge any other scheme.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from .. import forms
from ..equation import AnyProblem, Component, check_problem
from ..errors import ResolutionWarning
from ..expressions.complex_data import ComplexData
from ..flows.base import LocalFlow
from ..flows.loss import Decay
from ..mesh import spaces
from ..noise.brownian import shared_seed
from ..run.stepper import (
    Stepper,
    StepperWithAreas,
    stepper_for,
)
from ..schemes import Scheme, SchemeChoice, Tensor, chosen_scheme
from ..space import Discretisation, discretise
from ..support.agreement import collective, ranks_of
from ..support.arguments import positive_number, whole_number
from ..support.firedrake_types import Expr, Form, Pair
from ..support.parallel import largest
from ..support.types import Array, Seed


class AnyStepper(Protocol):
    @property
    def real(self) -> Expr: ...

    @property
    def imag(self) -> Expr: ...

    def advance(self) -> object: ...


#: Called as ``scheme(problem, dt=dt, seed=seed)``.
MakeStepper = Callable[..., AnyStepper]

_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True, repr=False)
class StructureCheck:
    """The relative ``defects`` of a law at ``times``. It is true if all are within tolerance."""

    name: str
    times: Array
    defects: Array
    tolerance: float
    seed: int

    @property
    def defect(self) -> float:
        """The largest of ``defects``."""
        return float(np.max(self.defects))

    @property
    def passed(self) -> bool:
        """Whether that is within ``tolerance``."""
        return self.defect <= self.tolerance

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return (
            f"{self.name} {'holds' if self else 'FAILS'}: the largest relative defect up to "
            f"t = {self.times[-1]:g} is {self.defect:.1e} (tolerance {self.tolerance:.0e})"
        )


class _Walk:
    """The steps of a check, and those after which it measures."""

    def __init__(
        self,
        problem: AnyProblem,
        dt: float,
        steps: int,
        seed: Seed | None,
        every: int,
        scheme: SchemeChoice | MakeStepper,
    ) -> None:
        self.problem, self.dt = check_problem(problem), positive_number("dt", dt)
        if callable(scheme):
            self.scheme: Scheme | MakeStepper = scheme
            self.discrete = discretise(problem)
        else:
            self.scheme = chosen_scheme(scheme, problems=[problem])
            self.discrete = self.scheme.discretise(problem)
        self.steps = whole_number("steps", steps, 1)
        self.seed = shared_seed(seed, problem.mesh.comm)
        self.every = whole_number("record_every", every, 1)
        self.marks = [*range(self.every, self.steps, self.every), self.steps]

    def start(self) -> AnyStepper:
        if callable(self.scheme):
            return self.scheme(self.problem, dt=self.dt, seed=self.seed)
        return stepper_for(self.scheme, self.problem, self.dt, self.seed)

    def along(
        self, steppers: list[AnyStepper], before: Callable[[], object] = tuple
    ) -> Iterator[None]:
        """Pause at each mark; ``before`` is called one step ahead of it."""
        for step in range(1, self.steps + 1):
            marked = step % self.every == 0 or step == self.steps
            if marked:
                before()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResolutionWarning)  # the laws hold regardless
                for stepper in steppers:
                    stepper.advance()
            if marked:
                yield

    def decay(self, damping: float) -> Iterator[float]:
        """exp(-2γt) at each mark."""
        return iter(np.exp(-2 * damping * self.dt * np.array(self.marks)))

    def outcome(self, name: str, defects: list[float], tolerance: float | None) -> StructureCheck:
        if tolerance is None:
            tolerance = 1e-11 * max(1.0, self.steps / 1000)
        times, tolerance = self.dt * np.array(self.marks), positive_number("tolerance", tolerance)
        return StructureCheck(name, times, np.array(defects), tolerance, self.seed)


def _components(stepper: AnyStepper) -> Sequence[Any]:
    return stepper.components if isinstance(stepper, Stepper) else [stepper]


def _parts(stepper: AnyStepper) -> list[Expr]:
    """The real and the imaginary part of each component in turn."""
    return [part for each in _components(stepper) for part in (each.real, each.imag)]


def _charge_form(discrete: Discretisation, parts: Iterable[Expr]) -> Form:
    form = sum(part**2 for part in parts) * discrete.equation.quadrature.dx
    if not fd.assemble(form) > 0:
        raise ValueError("The initial value is zero, so there is nothing to check; give another.")
    return form


def _losses(discrete: Discretisation) -> list[LocalFlow]:
    return [flow for flow in discrete.flows() if not (flow.keeps_charge or flow.is_additive)]


def _uniform_damping(discrete: Discretisation, law: str) -> float:
    """The constant γ, with which ``law`` holds for exp(γt) u."""
    rates = list[float]()
    for component in discrete.components:
        coefficients = component.coefficients
        decay = coefficients().the(Decay)
        rates += (0.0, 0.0) if decay is None else decay.extremes(discrete.equation.mesh.comm)
        rates += [np.nan] * coefficients.is_driven(Decay)
    are_decays = all(isinstance(flow, Decay) for flow in _losses(discrete))
    if are_decays and np.ptp(rates) <= 1e-14 * np.abs(rates).max():
        return max(rates)
    raise ValueError(
        f"{law} does not hold under a damping that varies with position, time, the density or the "
        "component, nor under any other loss or gain. Check the problem without that, or with a "
        "constant damping."
    )


def _refuse_forcing(discrete: Discretisation, law: str) -> None:
    if any(flow.is_additive for flow in discrete.flows()):
        raise ValueError(
            f"{law} does not hold on a path with a forcing, a source or a bath, which bring "
            "charge. Check the problem without it, or compare run_ensemble's mean charge with "
            "d/dt charge = -2γ charge + ∫Σh²."
        )


@collective(ranks_of("problem"))
def check_charge(
    problem: AnyProblem,
    dt: float,
    steps: int,
    seed: Seed | None = None,
    *,
    record_every: int = 1,
    tolerance: float | None = None,
    scheme: SchemeChoice | MakeStepper = None,
) -> StructureCheck:
    """Whether ∫|u|² stays constant; by default to 1e-11 per 1,000 steps.

    Under a constant damping, it must follow exp(-2γt).

    Args:
        problem, dt, steps, seed: the path to check.
        record_every: the steps between measurements.
        tolerance: the largest relative defect that passes.
        scheme: as for ``run_ensemble``, or a stepper class of your own.

    Returns:
        A ``StructureCheck``, which is true if the law held.

    Example:
        >>> assert sl.check_charge(problem, dt=0.01, steps=3, seed=1, scheme="auto")
    """
    walk = _Walk(problem, dt, steps, seed, record_every, scheme)
    discrete = walk.discrete
    _refuse_forcing(discrete, "Charge conservation")
    decay = walk.decay(_uniform_damping(discrete, "Charge conservation"))
    stepper = walk.start()
    charge = _charge_form(discrete, _parts(stepper))
    start = fd.assemble(charge)
    defects = [abs(fd.assemble(charge) / (start * next(decay)) - 1) for _ in walk.along([stepper])]
    name = "The decay of the charge" if _losses(discrete) else "Charge conservation"
    return walk.outcome(name, defects, tolerance)


@collective(ranks_of("problem"))
def check_local_balance(
    problem: AnyProblem,
    dt: float,
    steps: int,
    seed: Seed | None = None,
    *,
    record_every: int = 1,
    tolerance: float = 1e-10,
    scheme: SchemeChoice | MakeStepper = None,
) -> StructureCheck:
    """Whether each cell's change of charge in a step equals the paper's flux Φ̂ into it.

    For the splitting, that flux is summed over the midpoint steps inside the drifts. For the
    tensor scheme it is integrated along the drifts, with the cap lifted: a capped wave has another.
    The defect is that of the worst cell, relative to the largest charge in a cell.

    Args:
        problem, dt, steps, seed: the path to check.
        record_every: the steps between measurements.
        tolerance: the largest relative defect that passes.
        scheme: as for ``run_ensemble``, or a stepper class of your own.

    Returns:
        A ``StructureCheck``, which is true if the law held.

    Example:
        >>> assert sl.check_local_balance(problem, dt=0.01, steps=3, seed=1, scheme="auto")
    """
    walk = _Walk(problem, dt, steps, seed, record_every, scheme)
    discrete = walk.discrete
    _refuse_forcing(discrete, "The balance of charge and flux")
    if _losses(discrete):
        raise ValueError(
            "The balance of charge and flux does not hold under a damping, which takes charge "
            "inside the cells. Check the problem without it, or use check_charge for a constant "
            "one."
        )
    if any(e.needs_axes for part in discrete.components for e in part.coefficients.latest):
        raise ValueError(
            "The paper's flux is that of a fixed dispersion, so it cannot be checked under one "
            "that is noisy or depends on time. Use check_charge."
        )
    if isinstance(walk.scheme, Tensor):
        if any(part.gauge is not None for part in discrete.equation.components):
            raise ValueError(
                'With a vector potential or a rotation, the flux of scheme="tensor" is the '
                "paper's only up to the mesh's error. Check the splitting instead."
            )
        walk.scheme = replace(walk.scheme, cap=None)
    stepper, mesh, flows = walk.start(), problem.mesh, list[Array]()
    new, cell = _parts(stepper), fd.TestFunction(spaces.dg_space(mesh, 0))
    _charge_form(discrete, new)
    old = [fd.Function(problem.space) for _ in new]
    before, after = (
        sum(f**2 for f in parts) * cell * discrete.equation.quadrature.dx for parts in (old, new)
    )
    watchers = [
        _flux_watcher(part, cell, flows) if part.moves else None
        for part in discrete.equation.components
    ]
    staged = _components(stepper) if isinstance(stepper, StepperWithAreas) else []

    def worst(values: Array) -> float:
        return largest(mesh.comm, np.nan_to_num(np.abs(values), nan=1e300))

    def start_step() -> None:
        for earlier, present in zip(old, new):
            earlier.assign(present)
        for component, watcher in zip(staged, watchers):
            component.watch_stages(watcher)

    defects = []
    for _ in walk.along([stepper], start_step):
        for component in staged:
            component.watch_stages(None)
        if not staged and watchers[0]:
            watchers[0](walk.dt, *((a + b) / 2 for a, b in zip(new, old)))
        charges = _by_cell(before)
        defects.append(worst(_by_cell(after) - charges + sum(flows)) / worst(charges))
        flows.clear()
    return walk.outcome("The cell-by-cell charge balance", defects, tolerance)


def _by_cell(form: Form) -> Array:
    return np.array(fd.assemble(form).dat.data_ro)


def _flux_watcher(problem: Component, cell: Expr, flows: list[Array]) -> Callable[..., None]:
    """For a length of time and a state, it appends the charge that leaves each cell."""
    r, s = fd.Function(problem.function_space), fd.Function(problem.function_space)
    lengths, n = fd.Constant(np.zeros(problem.dimension)), fd.FacetNormal(problem.mesh)("+")
    vectors = spaces.vector_dg_space(problem.mesh, problem.degree)
    q, p, w = fd.Function(vectors), fd.Function(vectors), fd.TestFunction(vectors)
    mass = forms.flux_mass(problem, fd.TrialFunction(vectors), w)
    cellwise = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "lu"}
    gradients = [
        fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(
                mass,
                forms.gradient(problem, u, w) + forms.gauge(problem, other, w),
                g,
                constant_jacobian=True,
            ),
            solver_parameters=cellwise,
        )
        for u, other, g in ((r, s, q), (s, -r, p))
    ]
    outflow = forms.charge_outflow(problem, (r, p, s, q), fd.dot(lengths, fd.elem_mult(n, n)), cell)

    def add_flow(dt: float | Array, real: Expr, imag: Expr) -> None:
        lengths.assign(dt * np.ones(problem.dimension)), r.assign(real), s.assign(imag)
        for solver in gradients:
            solver.solve()
        flows.append(_by_cell(outflow))

    return add_flow


@collective(ranks_of("problem"))
def check_symplectic(
    problem: AnyProblem,
    dt: float,
    steps: int,
    seed: Seed | None = None,
    *,
    other: ComplexData | Mapping[str, ComplexData] | None = None,
    record_every: int = 1,
    tolerance: float | None = None,
    scheme: SchemeChoice | MakeStepper = None,
) -> StructureCheck:
    """Whether ω(u, v) = ∫(Re u Im v - Im u Re v) stays constant, relative to |u| |v|.

    u and v are two solutions with the same noise. A nonlinear or forced equation conserves ω only
    between small disturbances of one solution. There u and v are such disturbances, and the default
    tolerance is 1e-7. Under a constant damping, ω must follow exp(-2γt).

    Args:
        problem, dt, steps, seed: the path to check. Its initial value is that of u.
        other: the initial value of v; by default i·u, smoothly modulated.
        record_every: the steps between measurements.
        tolerance: the largest relative defect that passes.
        scheme: as for ``run_ensemble``, or a stepper class of your own.

    Returns:
        A ``StructureCheck``, which is true if the law held.

    Example:
        >>> assert sl.check_symplectic(problem, dt=0.01, steps=3, seed=1, scheme="auto")
    """
    walk = _Walk(problem, dt, steps, seed, record_every, scheme)
    discrete = walk.discrete
    decay = walk.decay(_uniform_damping(discrete, "Symplecticity"))
    basis, dx = discrete.basis, discrete.equation.quadrature.dx
    equation = discrete.equation
    others: list[object] = [_modulated(part) for part in discrete.equation.components]
    if other is not None:
        others = [other]
        if isinstance(other, Mapping) and set(other) == set(equation.names):
            others = [other[name] for name in equation.names]
        elif equation.names:
            raise TypeError(f"For a system, other must be a dict by {list(equation.names)}.")
    pairs = (
        equation.read.pair("other", each, problem.space, equation.quadrature) for each in others
    )
    first = discrete.initial_state()
    second = np.concatenate(
        [basis.project(equation.quadrature.evaluate("other", p)) for p in pairs]
    )

    starts = [first, second]
    if not all(flow.is_linear for flow in discrete.flows()):
        starts = [first + sign * _DIFFERENCE_STEP * v for v in starts for sign in (1, -1)]
        tolerance = 1e-7 if tolerance is None else tolerance
    steppers = [walk.start() for _ in starts]
    for stepper, values in zip(steppers, starts):
        for component, own in zip(_components(stepper), np.split(values, len(others))):
            basis.write(own, component.real, component.imag)
    z = [fd.as_vector(_parts(stepper)) for stepper in steppers]
    u, v = z if len(z) == 2 else (z[0] - z[1], z[2] - z[3])
    omega = sum(u[j] * v[j + 1] - u[j + 1] * v[j] for j in range(0, len(u), 2)) * dx
    start, charges = fd.assemble(omega), [_charge_form(discrete, each) for each in (u, v)]

    def defect() -> float:
        # Tangent vectors of a cubic equation can grow, and their round-off with them.
        scale = np.sqrt(fd.assemble(charges[0]) * fd.assemble(charges[1]))
        return float(abs(fd.assemble(omega) - start * next(decay)) / scale)

    return walk.outcome("Symplecticity", [defect() for _ in walk.along(steppers)], tolerance)


def _modulated(problem: Component) -> Pair:
    lower, upper = problem.quadrature.box
    phase = fd.dot(fd.Constant(2 * np.pi / (upper - lower)), fd.SpatialCoordinate(problem.mesh))
    a, b = 0.5 * fd.sin(phase + 0.3), 1 + 0.5 * fd.cos(phase + 1.1)
    r, s = problem.initial
    return a * r - b * s, a * s + b * r
