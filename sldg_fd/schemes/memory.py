"""Choose the batch size from a memory budget, before anything large is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..equation import Component
from ..kernels.layout import LANES
from ..mesh import spaces
from ..solvers import Allowance
from ..space import DiscreteComponent, Discretisation
from ..support.arguments import limit, whole_number
from ..support.limits import LARGEST_INDEX, check_indices
from ..support.parallel import free_bytes, largest
from ..support.types import Comm
from ..terms import Damping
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
    def of(cls, equation: Component) -> ProblemSize:
        cells, block = spaces.cell_nodes(equation.function_space).shape
        dimension, degree = equation.dimension, equation.degree
        facets, row = 2 * dimension, (3 * degree + 3) * dimension
        density_nodes = cells * (2 * degree + 1) ** dimension
        if spaces.is_simplex(equation.mesh):
            # K also joins the cells whose fluxes enter one neighbour.
            facets, row = dimension + 1, block * (2 + dimension + math.comb(dimension, 2))
            density_nodes = cells * math.comb(2 * degree + dimension, dimension)
        size, points = cells * block, equation.quadrature.size
        fill = (6, 10 * math.log2(2 + size), 30 * size ** (1 / 3))[dimension - 1]
        lu = int(size * (64 * (block + fill) + 200 * row)) * (equation.gauge is not None)
        return cls(size, block, facets, row, points, density_nodes, lu)


def estimate_bytes(
    scheme: Scheme, discrete: Discretisation, snapshots: int = 1
) -> tuple[int, int, int]:
    """This rank's need: the peak of assembly, what stays for good, and what each sample adds."""
    assembly, kept, sample = zip(
        *(_bytes_of(scheme, each, snapshots) for each in discrete.components)
    )
    return max(assembly), sum(kept), sum(sample)


def _bytes_of(scheme: Scheme, component: DiscreteComponent, snapshots: int) -> tuple[int, int, int]:
    equation = component.equation
    size, stepping = ProblemSize.of(equation), scheme.memory_need(component)
    block = size.block if component.assembles else 1
    drivers = equation.all_drivers
    # A complex noise's table is held with its projection.
    tables = sum((1 + d.is_complex) * d.modes.table_bytes(equation.quadrature) for d in drivers)
    kept = stepping.kept + 100 * size.points + tables
    assembly = size.unknowns * size.block * (size.facets + 1) * 28 + kept // 2
    kept += 48 * snapshots * (2 * size.unknowns + size.density_nodes)
    sample = stepping.per_sample + 16 * snapshots * size.unknowns
    if equation.term(Damping) or any(driver.is_complex for driver in equation.drivers):
        kept += 24 * size.unknowns * block
        sample += 16 * size.unknowns
    for driver in drivers:
        if driver.is_complex:
            sample += 48 * driver.rows + 16 * size.points
        else:
            sample += 1024 * driver.rows * (1 + scheme.uses_areas)
    will_assemble = component.assembles and not component.is_assembled
    return assembly if will_assemble else 0, kept, sample


def monitor_bytes(scheme: Scheme, discrete: Discretisation) -> int:
    """The need of the integrator with which the monitor takes half steps of one sample."""
    return sum(sum(scheme.memory_need(component)) for component in discrete.components)


def widest_batch(component: DiscreteComponent) -> float:
    """The most lanes whose vector PETSc's indices reach. It refuses a matrix beyond them."""
    equation = component.equation
    size = ProblemSize.of(equation)
    entries = size.unknowns * max(size.row_entries, size.block * (equation.dimension + 1))
    most = largest(equation.mesh.comm, entries * component.assembles)
    check_indices(most, "matrix entries on a rank", "Spread the mesh over more ranks")
    return LARGEST_INDEX / (2 * equation.unknowns)


def plan_batch(
    scheme: Scheme,
    runs: Sequence[Discretisation],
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
    """How many samples to step together, with one batch alive for each of the ``runs``,
    and what each of their integrators is allowed beyond that.

    ``comm`` holds all ranks that must agree, and ``record_bytes`` is what one sample records.
    ``held_bytes`` is what kept and waiting samples take, whatever the batch.
    """
    comm = runs[0].equation.mesh.comm if comm is None else comm
    free = free_bytes(comm)  # all ranks take part, also those that have a budget
    budget = 0.9 * free if memory_budget is None else limit("memory_budget", memory_budget)
    widest = min(widest_batch(component) for each in runs for component in each.components)
    assembly, kept, sample = zip(*(estimate_bytes(scheme, each, snapshots) for each in runs))
    if is_monitored:
        kept += (monitor_bytes(scheme, runs[0]),)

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
        sizes = [sum(ProblemSize.of(c.equation).unknowns for c in each.components) for each in runs]
        unknowns = largest(comm, sizes)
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
