"""Mean-square convergence in time, in space and against cost."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..equation import AnyProblem, check_problem
from ..errors import warn_accuracy
from ..run.batches import RunningBatch
from ..run.engine import started
from ..run.ranks import Ranks
from ..schemes import Scheme, SchemeChoice, chosen_scheme
from ..support.agreement import collective, ranks_of
from ..support.arguments import count_steps, positive_number, real_array, whole_number
from ..support.firedrake_types import Ensemble
from ..support.parallel import total
from ..support.types import Array, Clip, PathLike, Seed, SolverParameters
from .coupled_runs import CoupledRuns
from .coupling import check_nested, check_sizes, coupled_runs
from .references import Exact, against_exact, against_run, exact_marks
from .report import ConvergenceResult
from .study import CHECKPOINT_KIND, Study

_REFERENCE_REFINEMENT = 16


@dataclass(frozen=True)
class _Sampling:
    """The arguments that all studies share."""

    t_end: float
    samples: int
    seed: Seed | None
    scheme: Scheme
    ensemble: Ensemble | None
    progress: bool | None
    checkpoint: PathLike | None
    checkpoint_seconds: float


@collective(ranks_of("problem"), writes="checkpoint")
def temporal_convergence(
    problem: AnyProblem,
    dts: Iterable[float],
    t_end: float,
    samples: int,
    seed: Seed | None = None,
    *,
    reference: float | Exact | None = None,
    scheme: SchemeChoice = None,
    pade_degree: int | None = None,
    clip: Clip = True,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
    solver_parameters: SolverParameters | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60,
) -> ConvergenceResult:
    """The root-mean-square L² error at ``t_end`` for each step size, on shared paths.

    Args:
        problem: a ``Problem`` or a ``System``.
        dts: two or more time steps, each a multiple of the smallest.
        reference: a much smaller step, by default min(dts)/16, or /64 at order 1/2. Or an exact
            solution ``(x, t, beta) -> (real, imag)`` in UFL, where ``beta[m]`` is the Brownian
            motion of mode m.
        t_end, samples, seed: the final time, the number of paths, and the seed that selects them.
        scheme, pade_degree, clip, ensemble, progress: as for ``run_ensemble``.
        solver_parameters, checkpoint, checkpoint_seconds: as for ``run_ensemble``.

    Returns:
        A ``ConvergenceResult``.

    Example:
        >>> study = sl.temporal_convergence(problem, [0.04, 0.02], 0.08, 4, seed=1, scheme="auto")
    """
    check_problem(problem)
    steps = [positive_number("Each of dts", dt) for dt in real_array("dts", dts).ravel()]
    steps = sorted(steps, reverse=True)
    check_sizes("dts", steps)
    check_nested(steps, steps[-1])
    method = chosen_scheme(
        scheme, clip, [problem], pade_degree=pade_degree, solver_parameters=solver_parameters
    )
    target: tuple[AnyProblem, float] | Exact
    if callable(reference):
        target = reference
    else:
        if reference is None:
            reference = (
                steps[-1]
                / _REFERENCE_REFINEMENT
                / (4 if method.strong_order(method.discretise(problem)) < 1 else 1)
            )
        target = problem, positive_number("reference", reference)
        if reference > steps[-1] * (1 - 1e-9):
            raise ValueError(f"The reference step {reference} must be smaller than all of dts.")
    sampling = _Sampling(
        t_end, samples, seed, method, ensemble, progress, checkpoint, checkpoint_seconds
    )
    order = method.strong_order(method.discretise(problem))
    result = _study("dt", steps, order, [(problem, dt) for dt in steps], target, sampling)
    _warn(result, None if callable(reference) else (reference / steps[-1]) ** order, "the mesh")
    return result


@collective(ranks_of("problems"), writes="checkpoint")
def spatial_convergence(
    problems: Iterable[AnyProblem],
    reference: AnyProblem | Exact,
    dt: float,
    t_end: float,
    samples: int,
    seed: Seed | None = None,
    *,
    scheme: SchemeChoice = None,
    pade_degree: int | None = None,
    clip: Clip = True,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
    solver_parameters: SolverParameters | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60,
) -> ConvergenceResult:
    """The root-mean-square L² error at ``t_end`` on each mesh, on shared paths.

    The width h of a mesh's cells is taken as (volume / cells)^(1/dimension).

    Args:
        problems: the same equation and degree on two or more meshes.
        reference: the problem on a much finer mesh or with a higher degree, or an exact solution
            as in ``temporal_convergence``.
        dt: the time step of all.
        t_end, samples, seed: the final time, the number of paths, and the seed that selects them.
        scheme, pade_degree, clip, ensemble, progress: as for ``run_ensemble``.
        solver_parameters, checkpoint, checkpoint_seconds: as for ``run_ensemble``.

    Returns:
        A ``ConvergenceResult``.

    Example:
        >>> meshes = [sl.box((-6, 6), (-6, 6), cells=n) for n in (4, 6, 12)]
        >>> *levels, fine = [problem.replace(mesh=each) for each in meshes]
        >>> study = sl.spatial_convergence(levels, fine, 0.01, 0.02, 2, seed=1, scheme="auto")
    """
    levels = sorted(_problem_list(problems), key=lambda p: p.quadrature.cell_width, reverse=True)
    widths, dt = [problem.quadrature.cell_width for problem in levels], positive_number("dt", dt)
    check_sizes("problems", widths)
    degree = levels[0].degree
    if any(problem.degree != degree for problem in levels):
        raise ValueError("The problems have different degrees; study one degree at a time.")
    target = reference if callable(reference) else (check_problem(reference), dt)
    method = chosen_scheme(
        scheme,
        clip,
        _with(levels, reference),
        pade_degree=pade_degree,
        solver_parameters=solver_parameters,
    )
    sampling = _Sampling(
        t_end, samples, seed, method, ensemble, progress, checkpoint, checkpoint_seconds
    )
    result = _study("h", widths, degree + 1.0, [(p, dt) for p in levels], target, sampling)
    share = None if callable(reference) else _spatial_share(levels[-1], reference)
    _warn(result, share, "the time step")
    return result


def split_cost(cost: float, degree: int) -> tuple[int, int]:
    """The paper's best division of a cost into steps and cells, in 1D.

    Args:
        cost: M, the number of steps times that of cells.
        degree: the polynomial degree.

    Returns:
        The pair (steps, cells).

    Example:
        >>> steps, cells = sl.split_cost(10_000, degree=2)
    """
    cost, k = positive_number("cost", cost), whole_number("degree", degree)
    exponent = (2 * k + 2) / (2 * k + 5)
    return max(1, round(cost**exponent)), max(1, round(cost ** (1 - exponent)))


@collective(ranks_of("problem_with", 8), writes="checkpoint")
def cost_convergence(
    problem_with: Callable[[int], AnyProblem],
    costs: Iterable[float],
    t_end: float,
    samples: int,
    seed: Seed | None = None,
    *,
    reference: AnyProblem | Exact | None = None,
    scheme: SchemeChoice = None,
    pade_degree: int | None = None,
    clip: Clip = True,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
    solver_parameters: SolverParameters | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60,
) -> ConvergenceResult:
    """The error against the cost M = N·J, with each cost divided by ``split_cost``.

    The number of steps N is rounded to a power of two, so that the levels share paths, and the
    number of cells J follows it. The default reference has 4 times the cells of the finest level.
    Unless it is exact, it takes 16 times the steps.

    Args:
        problem_with: a function that builds the 1D problem on a given number of cells.
        costs: two or more values of M, the number of steps times that of cells.
        t_end, samples, seed: the final time, the number of paths, and the seed that selects them.
        reference: a finer problem, or an exact solution as in ``temporal_convergence``.
        scheme, pade_degree, clip, ensemble, progress: as for ``run_ensemble``.
        solver_parameters, checkpoint, checkpoint_seconds: as for ``run_ensemble``.

    Returns:
        A ``ConvergenceResult``.

    Example:
        >>> def wave(cells): return sl.Problem(sl.box((0, 2 * np.pi), cells=cells), 1, np.cos)
        >>> study = sl.cost_convergence(wave, costs=[100, 1000], t_end=0.1, samples=1)
    """
    if not callable(problem_with):
        raise TypeError("problem_with must be a function from a number of cells to a Problem.")
    t_end, probe = positive_number("t_end", t_end), check_problem(problem_with(8))
    if probe.dimension != 1:
        raise ValueError("The paper's split of the cost is for 1D; use spatial_convergence.")
    rate, levels, sizes = (2 * probe.degree + 2) / (2 * probe.degree + 5), [], []
    for cost in sorted(real_array("costs", costs).ravel()):
        steps = 2 ** round(np.log2(split_cost(cost, probe.degree)[0]))
        cells = max(3, split_cost(steps ** (1 / rate), probe.degree)[1])
        levels.append((check_problem(problem_with(cells)), t_end / steps))
        sizes.append(float(steps * cells))
    check_sizes("costs", sizes)
    if reference is None:
        reference = problem_with(4 * cells)
    finest_dt = levels[-1][1] / _REFERENCE_REFINEMENT
    target = reference if callable(reference) else (check_problem(reference), finest_dt)
    method = chosen_scheme(
        scheme,
        clip,
        _with([p for p, _ in levels], reference),
        pade_degree=pade_degree,
        solver_parameters=solver_parameters,
    )
    sampling = _Sampling(
        t_end, samples, seed, method, ensemble, progress, checkpoint, checkpoint_seconds
    )
    result = _study("cost", sizes, rate, levels, target, sampling)
    _warn(result, None if callable(reference) else _spatial_share(levels[-1][0], reference), "data")
    return result


def _with(problems: list[AnyProblem], reference: AnyProblem | Exact) -> list[AnyProblem]:
    return problems if callable(reference) else [*problems, reference]


def _problem_list(problems: Iterable[AnyProblem]) -> list[AnyProblem]:
    if not isinstance(problems, Iterable):
        raise TypeError("problems must be a list with one Problem for each mesh.")
    return [check_problem(problem) for problem in problems]


def _spatial_share(finest: AnyProblem, reference: AnyProblem) -> float:
    """The reference's expected error over the finest level's; a degree more counts as 1/8."""
    ratio = reference.quadrature.cell_width / finest.quadrature.cell_width
    return float(ratio ** (finest.degree + 1) / 8.0 ** (reference.degree - finest.degree))


def _study(
    variable: str,
    sizes: list[float],
    predicted: float,
    levels: list[tuple[AnyProblem, float]],
    reference: tuple[AnyProblem, float] | Exact,
    sampling: _Sampling,
) -> ConvergenceResult:
    runs = levels if callable(reference) else [*levels, reference]
    problems, dts = [sampling.scheme.discretise(p) for p, _ in runs], [dt for _, dt in runs]
    ranks = Ranks([each.equation.mesh for each in problems], sampling.ensemble)
    t_end = positive_number("t_end", sampling.t_end)
    samples = whole_number("samples", sampling.samples, 1)
    finest_dt, scheme = min(dts), sampling.scheme
    check_nested(dts, finest_dt)
    for dt in dts:
        count_steps("t_end", t_end, dt)

    def measure(finished: RunningBatch) -> dict[str, Array]:
        ends = finished.states
        errors = [
            measures[problem](end, ends[-1]) for problem, end in zip(problems, ends[: len(levels)])
        ]
        squares = np.array(errors)[:, : len(ends[0].samples)]
        # The variances of sums give the covariances between levels, which the order's error needs.
        return {"squares": squares, "sums": squares[:, None] + squares[None]}

    marks = {"further_marks": partial(exact_marks, reference, t_end)} if callable(reference) else {}
    parameters = {"kind": variable, "scheme": scheme.name, "t_end": t_end}
    keeping = sampling.checkpoint, sampling.checkpoint_seconds, CHECKPOINT_KIND
    with started(ranks, f"error against {variable}", sampling.progress, *keeping) as engine:
        work = Study(engine, parameters, sampling.seed)
        seed = work.seed
        coupled = coupled_runs(ranks, scheme, runs, -(-samples // ranks.members), t_end)
        with ranks.shared_errors():
            measures = {
                problem: against_exact(problem, reference, t_end, seed, finest_dt)
                if callable(reference)
                else against_run(problem, problems[-1])
                for problem in dict.fromkeys(problems[: len(levels)])
            }
        initial = coupled[0].start([0], seed).u[..., 0]
        norm = float(np.sqrt(total(ranks.space, np.square(initial).sum())))
        sampler = work.add(CoupledRuns(coupled, measure), 0, **marks)
        if (begun := max((stop for *_, stop in sampler.queue.taken.ranges), default=0)) > samples:
            raise work.refusal(f"number of samples (it needs at least {begun})")
        sampler.goal = samples
        work.reach_goals()
        work.save()
    moments = sampler.averages.moments
    variances = moments["squares"].variance
    covariance = (moments["sums"].variance - variances - variances[:, None]) / (2 * samples)
    if not problems[0].equation.is_random:
        covariance = np.zeros_like(covariance)
    errors = np.array(sizes), moments["squares"].mean, covariance
    return ConvergenceResult(variable, *errors, predicted, samples, seed, norm, ranks.world)


def _warn(result: ConvergenceResult, reference_share: float | None, other: str) -> None:
    if reference_share is not None and reference_share > 0.2:
        warn_accuracy(
            f"The reference is too coarse: its own error is about {reference_share:.0%} of the "
            "finest level's, which distorts the order. Refine it, or drop the finest level."
        )
    if result.errors.min() < 1e-12 * result.solution_norm:
        warn_accuracy("Round-off dominates the smallest errors, so the order means little.")
    elif result.local_orders[-1] < 0.5 * result.predicted_order:
        warn_accuracy(
            f"The last refinement shows order {result.local_orders[-1]:.2f}, where "
            f"{result.predicted_order:.3g} is predicted. Another error dominates, such as that of "
            f"{other}, or the levels are too coarse or the data too rough for the predicted order."
        )
