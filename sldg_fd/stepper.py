"""One path, step by step."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np

from .mesh import spaces
from .mesh.expressions import Watch
from .noise.brownian import checked_index, clipping_bound, shared_seed
from .observables import Meter, density_space, nodal_density, parse_observables
from .problem import Problem, check_problem
from .schemes.memory import plan_batch
from .schemes.midpoint import Batch
from .storage.snapshot import read_snapshot, write_snapshot
from .support.arguments import positive_number, real_array
from .support.parallel import anywhere, shared_errors
from .support.types import Array, Clip, PathLike, SolverParameters


class MidpointStepper:
    """Advances one sample of ``problem`` from time 0 in steps of ``dt``.

    Args:
        seed, sample: select the Brownian path, the same as in ``run_ensemble``. An omitted
            seed is drawn once for all ranks, and kept in ``seed``.
        clip: True for the paper's bound on the normal draws, a number, or False for none.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.
        memory_budget: the bytes that one rank may use; by default most of what is free.

    ``real`` and ``imag`` hold the solution. Values assigned to them count from the next step.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float,
        seed: int | None = None,
        sample: int = 0,
        *,
        clip: Clip = True,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        memory_budget: float | None = None,
    ) -> None:
        self._problem, dt = check_problem(problem), positive_number("dt", dt)
        self._comm = problem.mesh.comm
        seed, sample = shared_seed(seed, self._comm), checked_index("sample", sample)
        bound = clipping_bound(clip, dt) if problem.modes else math.inf
        plan_batch([problem], 1, memory_budget=memory_budget)
        self._batch = Batch(problem, dt, 1, bound, solver_parameters, options_prefix)
        self._meter = Meter(self._batch)
        self._real = fd.Function(problem.space, name="real")
        self._imag = fd.Function(problem.space, name="imag")
        self._edits = Watch([self._real, self._imag])
        self._normals: Array | None
        self._start(seed, sample)
        self._publish()

    problem = property(lambda self: self._problem)
    real = property(lambda self: self._real, doc="The real part of u, a Function.")
    imag = property(lambda self: self._imag, doc="The imaginary part of u, a Function.")
    dt = property(lambda self: self._batch.dt)
    t = property(lambda self: self._batch.t, doc="The time: ``step`` times ``dt``.")
    step = property(lambda self: self._batch.step, doc="The number of steps taken.")
    seed = property(lambda self: self._path.seed)
    sample = property(lambda self: self._batch.samples[0])
    clip = property(lambda self: self._batch.bound, doc="The bound on the draws, or infinity.")
    ksp = property(lambda self: self._batch.solver.ksp, doc="The PETSc KSP of the step.")
    iterations = property(
        lambda self: self._batch.solver.iterations,
        doc="The preconditioner cycles of the last solve.",
    )

    @property
    def normals(self) -> Array | None:
        """The unclipped draws that the last ``advance`` used."""
        return None if self._normals is None else self._normals[:, 0].copy()

    def advance(self, normals: Any = None) -> None:
        """Take one step, with this step's own draws or with the given N(0, 1) values."""
        with shared_errors(self._comm):
            if self._problem.time_was_moved(self.t):
                raise ValueError(
                    f"The time Constant was set to {float(self._problem.time)}, but the stepper "
                    f"is at t = {self.t}. The stepper sets it; leave it alone."
                )
            draws = self._path.normals(self.step) if normals is None else self._checked(normals)
        if normals is not None and self._comm.size > 1:
            if anywhere(self._comm, not np.array_equal(draws, self._comm.bcast(draws))):
                raise ValueError("normals differ between ranks; give all ranks the same values.")
        self._take_edits()
        self._batch.advance(draws)
        self._normals = draws
        self._publish()

    def measure(self, observable: Any) -> Any:
        """One observable now: "charge", "energy", "momentum", UFL or a function of (real, imag)."""
        self._take_edits()
        parsed = parse_observables(self._problem, {"measured": observable})
        value = self._meter(parsed)["measured"][..., 0]
        return value if value.ndim else float(value)

    def density(self) -> Any:
        """|u|² as a new Function, in a space that holds it exactly."""
        values = nodal_density(self._problem, self._nodal_state()[..., None])
        return spaces.nodal_function(density_space(self._problem), values, "density")

    def increment(self) -> Any:
        """The last step's ΔW, as a new Function on the quadrature points."""
        values = None if self._normals is None else self._batch.increment(self._normals)
        if values is None:
            values = np.zeros(self._problem.quadrature.size)
        return spaces.nodal_function(self._problem.quadrature.space, values, "increment")

    def save(self, path: PathLike) -> None:
        """Write the state, atomically, for ``restore`` to read on any number of ranks."""
        position = {"seed": self.seed, "sample": self.sample, "step": self.step}
        write_snapshot(path, self._batch, position, self._nodal_state())

    def restore(self, path: PathLike) -> None:
        """Continue from a file of ``save``, with its state, time, seed and sample."""
        position, values = read_snapshot(path, self._batch)
        self._start(position["seed"], position["sample"])
        self._batch.state[..., 0] = self._batch.operators.from_nodes(values)
        self._batch.step = position["step"]
        self._problem.set_time(self.t)
        self._publish()

    def _start(self, seed: int, sample: int) -> None:
        self._batch.restart([sample])
        self._path = self._batch.path(seed)
        self._normals = None

    def _checked(self, normals: Any) -> Array:
        draws, modes = real_array("normals", normals), self._problem.modes
        if draws.shape != (modes,):
            raise ValueError(
                f"normals has shape {draws.shape}, but the noise has {modes} modes; give a list "
                f"of length {modes}, one N(0, 1) draw per mode."
            )
        return draws[:, None]

    def _nodal_state(self) -> Array:
        self._take_edits()
        return self._batch.operators.to_nodes(self._batch.state[..., 0])

    def _publish(self) -> None:
        self._batch.operators.write(self._batch.state[..., 0], self._real, self._imag)
        self._edits.accept()

    def _take_edits(self) -> None:
        if anywhere(self._comm, self._edits.changed()):
            state = self._batch.operators.read(self._real, self._imag)
            if anywhere(self._comm, not np.isfinite(state).all()):
                raise ValueError("stepper.real or stepper.imag was given NaN or infinite values.")
            self._batch.state[..., 0] = state
            self._edits.accept()
