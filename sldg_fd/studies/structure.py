"""Checks of the conservation laws along one path.

They measure with UFL forms and know only a stepper's ``advance()``, ``real`` and ``imag``, so
they are independent of the fast path and can judge any other scheme.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np

from .. import forms
from ..cells.effects import LocalFlow
from ..cells.flows import Decay
from ..discrete import discretise
from ..errors import ResolutionWarning
from ..expressions.complex_data import ComplexData, complex_pair
from ..mesh import spaces
from ..noise.brownian import shared_seed
from ..problem import Problem, check_problem
from ..schemes import Scheme, Tensor, chosen_scheme
from ..stepper import MidpointStepper, SplittingStepper, TensorStepper, stepper_for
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
_STAGED = SplittingStepper, TensorStepper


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
        return float(np.max(self.defects))

    @property
    def passed(self) -> bool:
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
        problem: Problem,
        dt: float,
        steps: int,
        seed: Seed | None,
        every: int,
        scheme: str | Scheme | MakeStepper,
    ) -> None:
        self.problem, self.dt = check_problem(problem), positive_number("dt", dt)
        self.scheme = Tensor() if scheme is TensorStepper else scheme
        if not callable(self.scheme):
            self.scheme = chosen_scheme(self.scheme, problems=[problem])
            #: As the scheme discretises it.
            self.problem = self.scheme.view_of(problem)
        self.steps = whole_number("steps", steps, 1)
        self.seed = shared_seed(seed, problem.mesh.comm)
        self.every = whole_number("record_every", every, 1)
        self.marks = [*range(self.every, self.steps, self.every), self.steps]

    def start(self) -> AnyStepper:
        if callable(self.scheme):
            return self.scheme(self.problem, dt=self.dt, seed=self.seed)
        return stepper_for(chosen_scheme(self.scheme), self.problem, self.dt, self.seed)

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


def _charge_form(problem: Problem, real: Expr, imag: Expr) -> Form:
    form = (real**2 + imag**2) * problem.quadrature.dx
    if not fd.assemble(form) > 0:
        raise ValueError("The initial value is zero, so there is nothing to check; give another.")
    return form


def _losses(problem: Problem) -> list[LocalFlow]:
    flows = discretise(problem).coefficients().flows
    return [flow for flow in flows if not (flow.keeps_charge or flow.is_additive)]


def _uniform_damping(problem: Problem, law: str) -> float:
    """The constant γ, with which ``law`` holds for exp(γt) u."""
    match _losses(problem):
        case []:
            return 0.0
        case [Decay() as decay] if not discretise(problem).coefficients.is_driven(Decay):
            least, most = decay.extremes(problem.mesh.comm)
            if most - least <= 1e-14 * abs(most):
                return most
    raise ValueError(
        f"{law} does not hold under a damping that varies with position, time or the density. "
        "Check the problem without its damping, or with a constant one."
    )


def _refuse_forcing(problem: Problem, law: str) -> None:
    if any(flow.is_additive for flow in discretise(problem).coefficients().flows):
        raise ValueError(
            f"{law} does not hold on a path with a forcing, which brings charge. Check the problem "
            "without it, or compare run_ensemble's mean charge with d/dt charge = -2γ charge + "
            "∫Σh²."
        )


@collective(ranks_of("problem"))
def check_charge(
    problem: Problem,
    dt: float,
    steps: int,
    seed: Seed | None = None,
    *,
    record_every: int = 1,
    tolerance: float | None = None,
    scheme: str | Scheme | MakeStepper = MidpointStepper,
) -> StructureCheck:
    """Whether ∫|u|² stays constant; by default to 1e-11 per 1,000 steps.

    Under a constant damping, it must follow exp(-2γt).
    """
    walk = _Walk(problem, dt, steps, seed, record_every, scheme)
    problem = walk.problem
    _refuse_forcing(problem, "Charge conservation")
    decay = walk.decay(_uniform_damping(problem, "Charge conservation"))
    stepper = walk.start()
    charge = _charge_form(problem, stepper.real, stepper.imag)
    start = fd.assemble(charge)
    defects = [abs(fd.assemble(charge) / (start * next(decay)) - 1) for _ in walk.along([stepper])]
    name = "The decay of the charge" if _losses(problem) else "Charge conservation"
    return walk.outcome(name, defects, tolerance)


@collective(ranks_of("problem"))
def check_local_balance(
    problem: Problem,
    dt: float,
    steps: int,
    seed: Seed | None = None,
    *,
    record_every: int = 1,
    tolerance: float = 1e-10,
    scheme: str | Scheme | MakeStepper = MidpointStepper,
) -> StructureCheck:
    """Whether each cell's change of charge in a step equals the paper's flux Φ̂ into it.

    For the splitting, that flux is summed over the midpoint steps inside the drifts. For the
    tensor scheme it is integrated along the drifts, with the cap lifted: a capped wave has another.
    The defect is that of the worst cell, relative to the largest charge in a cell.
    """
    walk = _Walk(problem, dt, steps, seed, record_every, scheme)
    problem = walk.problem
    _refuse_forcing(problem, "The balance of charge and flux")
    if _losses(problem):
        raise ValueError(
            "The balance of charge and flux does not hold under a damping, which takes charge "
            "inside the cells. Check the problem without it, or use check_charge for a constant "
            "one."
        )
    if isinstance(walk.scheme, Tensor):
        if problem.gauge is not None:
            raise ValueError(
                'With a vector potential or a rotation, the flux of scheme="tensor" is the '
                "paper's only up to the mesh's error. Check the splitting instead."
            )
        walk.scheme = Tensor(cap=None)
    stepper, mesh, dx = walk.start(), problem.mesh, problem.quadrature.dx
    new, old = (stepper.real, stepper.imag), [fd.Function(problem.space) for _ in "rs"]
    _charge_form(problem, *new)
    r, s, n = fd.Function(problem.space), fd.Function(problem.space), fd.FacetNormal(mesh)("+")
    lengths = fd.Constant(np.zeros(problem.dimension))
    length = fd.dot(lengths, fd.elem_mult(n, n))
    vectors = spaces.vector_dg_space(mesh, problem.degree)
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
    cell = fd.TestFunction(spaces.dg_space(mesh, 0))
    before = (old[0] ** 2 + old[1] ** 2) * cell * dx
    after = (new[0] ** 2 + new[1] ** 2) * cell * dx
    outflow, flows = forms.charge_outflow(problem, (r, p, s, q), length, cell), list[Array]()

    def by_cell(form: Form) -> Array:
        return np.array(fd.assemble(form).dat.data_ro)

    def add_flow(dt: float | Array, real: Expr, imag: Expr) -> None:
        lengths.assign(dt * np.ones(problem.dimension)), r.assign(real), s.assign(imag)
        for solver in gradients:
            solver.solve()
        flows.append(by_cell(outflow))

    def worst(values: Array) -> float:
        return largest(mesh.comm, np.nan_to_num(np.abs(values), nan=1e300))

    def start_step() -> None:
        for earlier, present in zip(old, new):
            earlier.assign(present)
        if isinstance(stepper, _STAGED):
            stepper.watch_stages(add_flow)

    defects = []
    for _ in walk.along([stepper], start_step):
        if isinstance(stepper, _STAGED):
            stepper.watch_stages(None)
        else:
            add_flow(walk.dt, *((a + b) / 2 for a, b in zip(new, old)))
        charges = by_cell(before)
        defects.append(worst(by_cell(after) - charges + sum(flows)) / worst(charges))
        flows.clear()
    return walk.outcome("The cell-by-cell charge balance", defects, tolerance)


@collective(ranks_of("problem"))
def check_symplectic(
    problem: Problem,
    dt: float,
    steps: int,
    seed: Seed | None = None,
    *,
    other: ComplexData | None = None,
    record_every: int = 1,
    tolerance: float | None = None,
    scheme: str | Scheme | MakeStepper = MidpointStepper,
) -> StructureCheck:
    """Whether ω(u, v) = ∫(Re u Im v - Im u Re v) stays constant, relative to |u| |v|.

    u and v are solutions on one path, from the problem's initial value and from ``other``, given
    in the same way; by default a smoothly modulated i·u. A nonlinear or forced equation
    conserves ω only between tangent vectors, so there u and v are central differences of
    solutions in those two directions, and the default tolerance is 1e-7. Under a constant
    damping, ω must follow exp(-2γt).
    """
    walk = _Walk(problem, dt, steps, seed, record_every, scheme)
    problem = walk.problem
    decay = walk.decay(_uniform_damping(problem, "Symplecticity"))
    basis, dx = discretise(problem).basis, problem.quadrature.dx
    if other is None:
        other = _modulated(problem)
    parts = complex_pair("other", other, problem.space, problem.quadrature)
    first = discretise(problem).initial_state()
    second = basis.project(problem.quadrature.evaluate("other", parts))

    starts = [first, second]
    if not all(flow.is_linear for flow in discretise(problem).coefficients().flows):
        starts = [first + sign * _DIFFERENCE_STEP * v for v in starts for sign in (1, -1)]
        tolerance = 1e-7 if tolerance is None else tolerance
    steppers = [walk.start() for _ in starts]
    for stepper, values in zip(steppers, starts):
        basis.write(values, stepper.real, stepper.imag)
    pairs = [fd.as_vector([stepper.real, stepper.imag]) for stepper in steppers]
    u, v = pairs if len(pairs) == 2 else (pairs[0] - pairs[1], pairs[2] - pairs[3])
    omega, charges = (u[0] * v[1] - u[1] * v[0]) * dx, [_charge_form(problem, *z) for z in (u, v)]
    start = fd.assemble(omega)

    def defect() -> float:
        # Tangent vectors of a cubic equation can grow, and their round-off with them.
        scale = np.sqrt(fd.assemble(charges[0]) * fd.assemble(charges[1]))
        return float(abs(fd.assemble(omega) - start * next(decay)) / scale)

    return walk.outcome("Symplecticity", [defect() for _ in walk.along(steppers)], tolerance)


def _modulated(problem: Problem) -> Pair:
    lower, upper = problem.quadrature.box
    phase = fd.dot(fd.Constant(2 * np.pi / (upper - lower)), fd.SpatialCoordinate(problem.mesh))
    a, b = 0.5 * fd.sin(phase + 0.3), 1 + 0.5 * fd.cos(phase + 1.1)
    r, s = problem.initial
    return a * r - b * s, a * s + b * r
