"""Making all ranks take the same decision, above all about errors."""

import math
import pickle
import resource
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np
import psutil
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike

from . import cgroups
from .types import Array, Comm

T = TypeVar("T")

#: How long a rank that failed alone waits for the others before it aborts the job.
GRACE_SECONDS = 30.0


def total(comm: Comm, values: ArrayLike) -> Array:
    """The elementwise sum over ranks."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def anywhere(comm: Comm, condition: object) -> bool:
    return bool(total(comm, [bool(condition)])[0]) if comm.size > 1 else bool(condition)


def largest(comm: Comm, values: ArrayLike) -> float:
    """The maximum over ranks, some of which may hold no values."""
    return float(comm.allreduce(np.max(np.asarray(values, float), initial=-np.inf), MPI.MAX))


def same_ranks(first: Comm, second: Comm) -> bool:
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


def free_garbage(comm: Comm) -> None:
    """In parallel, PETSc frees what Python has let go only when all ranks ask it to."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def free_bytes(comm: Comm) -> float:
    """This rank's share of the memory that its node, its container or job, and ulimit leave."""
    free = min(float(psutil.virtual_memory().available), cgroups.free_bytes())
    names = comm.allgather(MPI.Get_processor_name())
    return min(free / names.count(names[comm.rank]), _left_by_ulimit())


def _left_by_ulimit() -> float:
    """Those limits hold for each process, and count memory that it has reserved but not used."""
    used, left = psutil.Process().memory_info(), [math.inf]
    for kind, size in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(max(most - getattr(used, size, 0), 0))
    return min(left)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def raise_everywhere(comm: Comm, error: Exception | None) -> None:
    """If any rank holds an error, raise it on all."""
    if not anywhere(comm, error is not None):
        return
    errors = comm.allgather(None if error is None else _portable(error))
    raise error if error is not None else next(e for e in errors if e is not None)


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Run a block that does not communicate on ``comm``; an error in it is raised on all ranks."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    raise_everywhere(comm, failure)


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run ``action`` on rank 0, and give all ranks its value or its error."""
    with shared_errors(comm):
        value = action() if comm.rank == 0 else None
    return cast("T", broadcast(comm, value))


def broadcast(comm: Comm, value: T) -> T:
    """Rank 0's value. Here and below, pkl5 lifts MPI's limit of 2 GiB for an object."""
    return pkl5.Intracomm(comm).bcast(value) if comm.size > 1 else value


def gathered(comm: Comm, value: T) -> list[T]:
    """The values of all ranks on rank 0, and none elsewhere."""
    return pkl5.Intracomm(comm).gather(value) or [] if comm.size > 1 else [value]


def merged(comm: Comm, value: T, merge: Callable[[T, T], T]) -> T:
    """The values of all ranks, merged in order along a tree, on all ranks."""
    if comm.size == 1:
        return value
    side, reach = pkl5.Intracomm(side_channel(comm)), 1
    while reach < comm.size and not comm.rank & reach:
        if comm.rank + reach < comm.size:
            value = merge(value, side.recv(source=comm.rank + reach, tag=0))
        reach *= 2
    if comm.rank:
        side.send(value, comm.rank - reach)
    return broadcast(comm, value)


_side_channel_key = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, side: side.Free())


def side_channel(comm: Comm) -> Comm:
    """The same ranks, where no message of the user's can interfere."""
    if (side := comm.Get_attr(_side_channel_key)) is None:
        comm.Set_attr(_side_channel_key, side := comm.Dup())
    return cast("Comm", side)


@contextmanager
def guarded(comm: Comm) -> Iterator[None]:
    """Run a block that may itself communicate on ``comm``, and raise its error on all ranks.

    If one rank raises while the others wait for it inside the block, nothing can reach them;
    the failed rank then prints the error and aborts the job, which beats a hang.
    """
    if comm.size == 1:
        yield
        return
    side, failure = side_channel(comm), None
    try:
        yield
    except Exception as error:
        failure = error
    arrival = side.Ibarrier()
    deadline = time.monotonic() + GRACE_SECONDS
    while failure is not None and not arrival.Test():
        time.sleep(0.01)
        if time.monotonic() > deadline:
            traceback.print_exception(failure)
            print("The other ranks are waiting for this one; aborting.", file=sys.stderr)
            sys.stderr.flush()
            MPI.COMM_WORLD.Abort(1)
    arrival.Wait()
    raise_everywhere(side, failure)
