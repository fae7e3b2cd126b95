"""Choose the batch size from a memory budget, before anything large is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..equation.problem import Problem
from ..kernels.layout import LANES
from ..mesh import spaces
from ..solvers import Allowance
from ..space import is_assembled
from ..support.arguments import limit, whole_number
from ..support.limits import LARGEST_INDEX, check_indices
from ..support.parallel import free_bytes, largest
from ..support.types import Comm
from .base import Scheme

# Wider batches spread Python's overhead, until the state no longer fits the cache.
_CACHED_UNKNOWNS = 50_000
_WIDEST = 256


@dataclass(frozen=True)
class ProblemSize:
    """Counts on this rank, which are known before any assembly."""

    unknowns: int
    #: The unknowns and the facets of one cell.
    block: int
    facets: int
    #: In a row of K.
    row_entries: int
    points: int
    density_nodes: int
    #: Of a matrix and its LU factors, where a vector potential needs those.
    lu_bytes: int

    @classmethod
    def of(cls, problem: Problem) -> ProblemSize:
        cells, block = spaces.cell_nodes(problem.space).shape
        dimension, degree = problem.dimension, problem.degree
        facets, row = 2 * dimension, (3 * degree + 3) * dimension
        density_nodes = cells * (2 * degree + 1) ** dimension
        if spaces.is_simplex(problem.mesh):
            # K also joins the cells whose fluxes enter one neighbour.
            facets, row = dimension + 1, block * (2 + dimension + math.comb(dimension, 2))
            density_nodes = cells * math.comb(2 * degree + dimension, dimension)
        size, points = cells * block, problem.quadrature.size
        fill = (6, 10 * math.log2(2 + size), 30 * size ** (1 / 3))[dimension - 1]
        lu = int(size * (64 * (block + fill) + 200 * row)) * (problem.gauge is not None)
        return cls(size, block, facets, row, points, density_nodes, lu)


def estimate_bytes(scheme: Scheme, problem: Problem, snapshots: int = 1) -> tuple[int, int, int]:
    """This rank's need: the peak of assembly, what stays for good, and what each sample adds."""
    if problem.names:
        needs = np.array([estimate_bytes(scheme, part, snapshots) for part in problem.parts])
        return int(needs[:, 0].max()), int(needs[:, 1].sum()), int(needs[:, 2].sum())
    size, stepping = ProblemSize.of(problem), scheme.memory_need(problem)
    block = size.block if problem.box is None else 1
    drivers = problem.drivers + problem.initial_drivers
    # A complex noise's table is held with its projection.
    tables = sum((1 + d.is_complex) * d.modes.table_bytes(problem.quadrature) for d in drivers)
    kept = stepping.kept + 100 * size.points + tables
    assembly = size.unknowns * size.block * (size.facets + 1) * 28 + kept // 2
    kept += 48 * snapshots * (2 * size.unknowns + size.density_nodes)
    sample = stepping.per_sample + 16 * snapshots * size.unknowns
    if problem.damping is not None or any(driver.is_complex for driver in problem.drivers):
        kept += 24 * size.unknowns * block
        sample += 16 * size.unknowns
    for driver in drivers:
        if driver.is_complex:
            sample += 48 * driver.rows + 16 * size.points
        else:
            sample += 1024 * driver.rows * (1 + scheme.uses_areas)
    return 0 if problem.box or is_assembled(problem) else assembly, kept, sample


def monitor_bytes(scheme: Scheme, problem: Problem) -> int:
    """Of the integrator with which the monitor takes half steps of one sample."""
    return sum(sum(scheme.memory_need(part)) for part in problem.parts)


def widest_batch(problem: Problem) -> float:
    """That whose vector PETSc's indices reach. They must reach a rank's matrix entries too."""
    size = ProblemSize.of(problem)
    entries = size.unknowns * max(size.row_entries, size.block * (problem.dimension + 1))
    remedy = "Spread the mesh over more ranks"
    check_indices(
        largest(problem.mesh.comm, entries * (problem.box is None)),
        "matrix entries on a rank",
        remedy,
    )
    return LARGEST_INDEX / (2 * problem.unknowns)


def plan_batch(
    scheme: Scheme,
    problems: Sequence[Problem],
    samples: int,
    *,
    batch_size: int | None = None,
    memory_budget: float | None = None,
    snapshots: int = 1,
    record_bytes: int = 0,
    held_bytes: int = 0,
    steps: float = math.inf,
    comm: Comm | None = None,
    is_monitored: bool = False,
) -> tuple[int, Allowance]:
    """How many samples to step together, with one batch alive for each entry of ``problems``,
    and what each of their integrators is allowed beyond that.

    ``comm`` holds all ranks that must agree, and ``record_bytes`` is what one sample records.
    ``held_bytes`` is what kept and waiting samples take, whatever the batch.
    """
    problems = [scheme.view_of(problem) for problem in problems]
    comm = problems[0].mesh.comm if comm is None else comm
    free = free_bytes(comm)  # all ranks take part, also those that have a budget
    budget = 0.9 * free if memory_budget is None else limit("memory_budget", memory_budget)
    widest = min(widest_batch(part) for problem in problems for part in problem.parts)
    assembly, kept, sample = zip(*(estimate_bytes(scheme, p, snapshots) for p in problems))
    if is_monitored:
        kept += (monitor_bytes(scheme, problems[0]),)

    def running(size: int) -> int:
        return int(sum(kept) + held_bytes + size * (sum(sample) + record_bytes))

    def need(size: int) -> float:
        return float(max(max(assembly), running(size)))

    def fits(size: int) -> bool:
        return largest(comm, need(size) - budget) <= 0

    if batch_size is not None:
        size = whole_number("batch_size", batch_size, 1)
        check_indices(size / widest * LARGEST_INDEX, "numbers in a batch", "Lower batch_size")
    else:
        unknowns = largest(comm, [len(p.parts) * spaces.cell_nodes(p.space).size for p in problems])
        size = min(
            _WIDEST, max(scheme.least_lanes, int(_CACHED_UNKNOWNS / unknowns) // LANES * LANES)
        )
        rounds = -(-samples // size)
        size = -(-samples // rounds)
        # From three samples on, idle SIMD lanes cost less than scalar arithmetic.
        size = -(-size // LANES) * LANES if size > 2 else size
        while size > 1 and (size > widest or not fits(size)):
            size = size - LANES if size > LANES else size // 2
    if not fits(size):
        held = largest(comm, held_bytes) / 2**30
        why = f"keep_states, keep_samples and waiting samples take {held:.3g} GiB. " * (held > 0)
        raise ValueError(
            f"This job needs about {largest(comm, need(size)) / 2**30:.3g} GiB of memory per rank "
            f"with a batch of {size}, but the budget is {-largest(comm, -budget) / 2**30:.3g} GiB. "
            f"{why}Spread the mesh over more ranks or nodes, use a coarser mesh or fewer records, "
            "or raise memory_budget (in bytes)."
        )
    spare = -largest(comm, running(size) - budget)
    return size, Allowance(spare / len(kept), steps * max(samples, size))
