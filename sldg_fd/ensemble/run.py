"""``run_ensemble``: check, prepare, run, report."""

from collections.abc import Iterable, Mapping

from numpy.typing import ArrayLike

from ..equation import AnyProblem, check_problem, equation_of
from ..observables import Observables, built_in_names, parse_observables
from ..run.engine import started
from ..run.ranks import Ranks
from ..schemes import SchemeChoice, chosen_scheme
from ..support.agreement import collective, ranks_of
from ..support.firedrake_types import Ensemble
from ..support.types import Clip, PathLike, Seed, SolverParameters
from .bounds import Bounds
from .request import Continuation, Goal, Request
from .result import EnsembleResult
from .running.prepare import prepared
from .schedule import Schedule


@collective(ranks_of("problem"), writes="checkpoint")
def run_ensemble(
    problem: AnyProblem,
    dt: float | None = None,
    t_end: float | None = None,
    samples: int | None = None,
    seed: Seed | None = None,
    record_every: int = 1,
    *,
    steps: int | None = None,
    scheme: SchemeChoice = None,
    pade_degree: int | None = None,
    observables: str | Observables | Iterable[str | Observables] | None = (),
    field_times: ArrayLike | None = None,
    keep_samples: bool = False,
    keep_states: bool | None = None,
    time_step_error: bool = False,
    clip: Clip = True,
    first_sample: int | None = None,
    stop_when: Mapping[str, float | tuple[float | None, float | None]] | None = None,
    target_stderr: Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    extend: EnsembleResult | None = None,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60,
    progress: bool | None = None,
    solver_parameters: SolverParameters | None = None,
    options_prefix: str | None = None,
    batch_size: int | None = None,
    memory_budget: float | None = None,
) -> EnsembleResult:
    """Run ``samples`` paths from time 0 to ``t_end``, and return their statistics on all ranks.

    Args:
        problem: a ``Problem`` or a ``System``.
        dt, t_end, steps: the time step, the final time and the number of steps. Give two of them.
        samples: how many paths to run.
        seed: selects the paths. If omitted, it comes from earlier work or is drawn once.
        record_every: the steps between records. The start and the end are always recorded.
        scheme: the paper's "midpoint" rule, the second-order "splitting", its form for boxes,
            "tensor", or "auto" for the quickest that suits the problem; or a value with its
            options, such as ``Splitting(pade_degree=3)``; or a ``Composition``. By default it is
            the midpoint rule if that can take the problem, and else "auto".
        pade_degree: of the splitting's drifts.
        observables: what to record beside charge and energy: "momentum", "hamiltonian",
            "gradient", "peak", "angular_momentum", and a dict of your own.
        field_times: when to take statistics of the fields, beside ``t_end``. It is a list of
            times, or an int for so many, spread evenly from 0 to ``t_end``.
        keep_samples: keep every sample's observables too.
        keep_states: keep every sample's final state, for ``result.state`` and to go on to a later
            ``t_end``. By default, only if the work that this run continues has them.
        time_step_error: repeat the paths at dt/2, to estimate the error that dt causes.
        clip: True for the paper's bound on the normal draws but at least 4; a number; or False.
        first_sample: the index of the first path; 0 by default.
        stop_when: by observable, an upper bound or (lower, upper). A sample freezes at the first
            step that passes one.
        target_stderr: stop early, once these observables are this accurate at all times.
        max_seconds: stop after this wall time, with the samples finished by then.
        extend: a finished result to add to. ``samples`` is then the new total, and with
            kept states ``t_end`` may be later.
        ensemble: a ``firedrake.Ensemble``, whose members share the samples.
        checkpoint: a file to save to, and to resume from.
        checkpoint_seconds: the time between two saves.
        progress: show a progress bar; by default only in a terminal or a notebook.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.
        batch_size: the samples stepped at once; by default from ``memory_budget``.
        memory_budget: the bytes that one rank may use; by default most of what is free.

    Returns:
        An ``EnsembleResult``.

    Example:
        >>> result = sl.run_ensemble(problem, t_end=0.5, steps=50, samples=8, seed=1, scheme="auto")
        >>> energy, error = result.mean["energy"][-1], result.stderr["energy"][-1]
    """
    ranks = Ranks([check_problem(problem).mesh], ensemble)
    with ranks.shared_errors():
        equation = equation_of(problem)
        wanted = parse_observables(equation, ["charge", "energy"])
        wanted |= parse_observables(equation, () if observables is None else observables)
        bounds = Bounds.checked(stop_when, [*built_in_names(equation), *wanted])
        watched = parse_observables(equation, [n for n in bounds.by_name if n not in wanted])
        wanted |= {name: watched[name] for name in watched if name not in wanted}
        options = {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
        method = chosen_scheme(scheme, clip, [problem], pade_degree=pade_degree, **options)
        request = Request(
            method.discretise(problem),
            method,
            Schedule.checked(
                dt, t_end, steps, record_every, field_times, keep_samples, time_step_error
            ),
            wanted,
            bounds,
            Goal.checked(samples, target_stderr, max_seconds, wanted),
            Continuation(seed, first_sample, extend, checkpoint, keep_states),
            batch_size,
            memory_budget,
        )
    try:
        with started(ranks, "ensemble", progress, checkpoint, checkpoint_seconds) as engine:
            job = prepared(request, engine)
            reason = job.run()
        return job.report(reason)
    finally:
        problem.set_time(0.0)
