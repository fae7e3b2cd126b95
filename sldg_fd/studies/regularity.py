"""The paper's two lemmas: bounded moments, and Hölder continuity in time."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..equation import AnyProblem, check_problem
from ..kernels.layout import BatchState, StateLayout
from ..noise.brownian import shared_seed
from ..run.batches import RunningBatch
from ..run.engine import started
from ..run.ranks import Ranks
from ..schemes import SchemeChoice, chosen_scheme
from ..statistics.peaks import largest_mean, pair_differences
from ..support.agreement import collective, ranks_of
from ..support.arguments import count_steps, positive_number, real_array, whole_number
from ..support.firedrake_types import Ensemble
from ..support.parallel import total
from ..support.tables import Rows, plain_table
from ..support.types import Array, Clip, Seed
from .coupled_runs import CoupledRuns
from .coupling import check_nested, check_sizes, coupled_runs
from .study import Study

_MOST_TIMES = 32
_NORMS = ("L2", "H1")


@dataclass(frozen=True, repr=False)
class RegularityResult:
    """For each of ``dts``, the largest mean over time, by norm: "L2" or the discrete "H1".

    ``moments`` is E‖uⁿ‖^(2p), which should not grow as dt shrinks. ``increments`` is
    E‖uⁿ⁺¹ - uⁿ‖^(2p), which should shrink like dt^p. Each has its standard errors beside it.
    """

    dts: Array
    p: float
    moments: dict[str, Array]
    moments_stderr: dict[str, Array]
    increments: dict[str, Array]
    increments_stderr: dict[str, Array]
    seed: int

    @property
    def exponents(self) -> dict[str, float]:
        """The fitted powers of dt in ``increments``; the lemma predicts p."""
        logs = np.log(self.dts)
        return {n: float(np.polyfit(logs, np.log(v), 1)[0]) for n, v in self.increments.items()}

    def rows(self) -> Rows:
        rows = [["dt", *(f"{kind} in {n}" for kind in ("moment", "increment") for n in _NORMS)]]
        pairs = (self.moments, self.moments_stderr), (self.increments, self.increments_stderr)
        for i, dt in enumerate(self.dts):
            cells = [f"{m[n][i]:.4g} ± {e[n][i]:.1g}" for m, e in pairs for n in _NORMS]
            rows.append([f"{dt:.4g}", *cells])
        return rows

    def __repr__(self) -> str:
        fitted = ", ".join(f"{value:.2f} in {norm}" for norm, value in self.exponents.items())
        return f"{plain_table(self.rows())}\nincrements go like dt to the {fitted}; p = {self.p:g}"


@collective(ranks_of("problem"))
def regularity_study(
    problem: AnyProblem,
    dts: Iterable[float],
    t_end: float,
    samples: int,
    seed: Seed | None = None,
    *,
    p: float = 1,
    scheme: SchemeChoice = None,
    pade_degree: int | None = None,
    clip: Clip = True,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
) -> RegularityResult:
    """Measure the lemmas' 2p-th moments on shared paths, at up to 32 evenly spread steps.

    The squared discrete H¹ norm is ∫|u|² + ∫|∇u|², with the LDG gradient and any wall penalty.

    Args:
        problem: a ``Problem`` or a ``System``.
        dts: two or more time steps, each a multiple of the smallest.
        t_end, samples, seed: the final time, the number of paths, and the seed that selects them.
        p: half the order of the moments.
        scheme, pade_degree, clip, ensemble, progress: as for ``run_ensemble``.

    Returns:
        A ``RegularityResult``.

    Example:
        >>> study = sl.regularity_study(problem, [0.02, 0.01], 0.04, samples=8, scheme="auto")
    """
    ranks, p = Ranks([check_problem(problem).mesh], ensemble), positive_number("p", p)
    steps = sorted(positive_number("dts", dt) for dt in real_array("dts", dts).ravel())[::-1]
    check_sizes("dts", steps)
    check_nested(steps, steps[-1])
    counts = [count_steps("t_end", positive_number("t_end", t_end), dt) for dt in steps]
    samples, seed = whole_number("samples", samples, 2), shared_seed(seed, ranks.world)
    method = chosen_scheme(scheme, clip, [problem], pade_degree=pade_degree)
    runs, share = [(problem, dt) for dt in steps], -(-samples // (2 * ranks.members))
    coupled = coupled_runs(ranks, method, runs, share, t_end)
    discrete, kernels = coupled[0].discrete, coupled[0].integrator.kernels

    def norms(u: Array) -> Array:
        charge = StateLayout.charges(u)
        each = zip(discrete.components, kernels.components, discrete.by_component(u))
        gradient = sum(part.space.squared_gradient(cells, own) for part, cells, own in each)
        return total(ranks.space, [charge, charge + gradient]) ** p

    marks = [set(np.linspace(count, 1, min(count, _MOST_TIMES)).astype(int)) for count in counts]

    def watch(level: int, old: BatchState, new: BatchState) -> Array | None:
        if new.step not in marks[level]:
            return None
        return np.array([norms(new.u), norms(new.u - old.u)])[..., : len(new.samples)]

    def statistics(finished: RunningBatch) -> dict[str, Array]:
        found = {}
        for level, kind, norm in np.ndindex(len(steps), 2, len(_NORMS)):
            values = np.array([seen[kind, norm] for run, seen in finished.findings if run == level])
            found[f"{level} {kind} {norm}"] = values
            found[f"{level} {kind} {norm} differences"] = pair_differences(values)
        return found

    task = CoupledRuns(coupled, statistics, watch)
    with started(ranks, "regularity", progress) as engine:
        work = Study(engine, {}, seed)
        first, second = work.add(task), work.add(task, samples // 2)
        first.goal, second.goal = samples // 2, samples - samples // 2
        work.reach_goals()
    halves = first.averages.moments, second.averages.moments
    # (mean or standard error, moment or increment, norm, level)
    peaks = np.empty((2, 2, len(_NORMS), len(steps)))
    for kind, norm, level in np.ndindex(peaks.shape[1:]):
        name = f"{level} {kind} {norm}"
        peaks[:, kind, norm, level] = largest_mean(
            [half[name] for half in halves], [half[f"{name} differences"] for half in halves]
        )
    a, b, c, d = (dict(zip(_NORMS, peaks[which, kind])) for kind in (0, 1) for which in (0, 1))
    return RegularityResult(np.array(steps), p, a, b, c, d, seed)
