"""Objects that travel between ranks."""

import operator

import pytest
from mpi4py import MPI

from sldg_fd.support.parallel import broadcast, gathered, merged


@pytest.mark.parallel([1, 3, 4])
def test_values_are_merged_and_gathered_in_the_order_of_the_ranks():
    comm, every = MPI.COMM_WORLD, list(range(MPI.COMM_WORLD.size))
    assert merged(comm, [comm.rank], operator.add) == every
    assert gathered(comm, comm.rank) == ([] if comm.rank else every)
    assert broadcast(comm, comm.rank) == 0
