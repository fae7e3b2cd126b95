"""Choose the batch size from a memory budget, before anything large is allocated."""

from __future__ import annotations

from collections.abc import Sequence

from ..kernels.compiler import LANES
from ..mesh import spaces
from ..problem import Problem
from ..support.arguments import positive_number, whole_number
from ..support.parallel import free_bytes, largest
from ..support.types import Comm

# Wider batches spread Python's overhead, until the state no longer fits the cache.
_CACHED_UNKNOWNS = 50_000
_WIDEST = 256


def estimate_bytes(problem: Problem, snapshots: int = 1) -> tuple[int, int, int]:
    """This rank's need: the peak of assembly, what stays for good, and what each sample adds."""
    cells, block = spaces.cell_nodes(problem.space).shape
    dimension, degree, unknowns = problem.dimension, problem.degree, cells * block
    points, simplex = problem.quadrature.size, spaces.is_simplex(problem.mesh)
    facets = dimension + 1 if simplex else 2 * dimension
    # Entries in a row of K: on simplices it reaches some neighbours of neighbours.
    row = block * (1 + dimension * (dimension + 1)) if simplex else (3 * degree + 3) * dimension
    density_nodes = cells * (2 * degree + 1) ** dimension
    noise = 0 if problem.noise is None else problem.noise.table_bytes(problem.quadrature)

    kept = unknowns * (110 * row + 48 * block) + 100 * points + noise
    assembly = unknowns * block * (facets + 1) * 28 + kept // 2
    kept += 48 * snapshots * (2 * unknowns + density_nodes)
    if "operators" in problem.cache:
        assembly = 0
    # The iterative solver keeps two Krylov bases; the direct one, in 1D on one rank, none.
    vectors = (6 if dimension == 1 == problem.mesh.comm.size else 30) + 2 * snapshots
    sample = 16 * vectors * unknowns + 6 * unknowns * (block + 1) + 8 * points + 24 * density_nodes
    return assembly, kept, sample + 1024 * problem.modes


def plan_batch(
    problems: Sequence[Problem],
    samples: int,
    *,
    batch_size: int | None = None,
    memory_budget: float | None = None,
    snapshots: int = 1,
    record_bytes: int = 0,
    comm: Comm | None = None,
) -> int:
    """How many samples to step together, with one batch alive for each entry of ``problems``.

    ``comm`` holds all ranks that must agree, and ``record_bytes`` is what one sample records.
    """
    comm = problems[0].mesh.comm if comm is None else comm
    if memory_budget is None:
        budget = 0.9 * free_bytes(comm)
    else:
        budget = positive_number("memory_budget", memory_budget)
    assembly, kept, sample = zip(*(estimate_bytes(problem, snapshots) for problem in problems))

    def need(size: int) -> float:
        return float(max(max(assembly), sum(kept) + size * (sum(sample) + record_bytes)))

    def fits(size: int) -> bool:
        return largest(comm, need(size) - budget) <= 0

    if batch_size is not None:
        size = whole_number("batch_size", batch_size, 1)
    else:
        unknowns = largest(comm, [spaces.cell_nodes(p.space).size for p in problems])
        size = min(_WIDEST, max(LANES, int(_CACHED_UNKNOWNS / unknowns) // LANES * LANES))
        rounds = -(-samples // size)
        size = -(-samples // rounds)
        # From three samples on, idle SIMD lanes cost less than scalar arithmetic.
        size = -(-size // LANES) * LANES if size > 2 else size
        while size > 1 and not fits(size):
            size = size - LANES if size > LANES else size // 2
    if not fits(size):
        raise ValueError(
            f"This job needs about {largest(comm, need(size)) / 2**30:.3g} GiB of memory per rank "
            f"with a batch of {size}, but the budget is {-largest(comm, -budget) / 2**30:.3g} GiB. "
            "Spread the mesh over more ranks or nodes, use a coarser mesh or fewer records, or "
            "raise memory_budget (in bytes)."
        )
    return size
