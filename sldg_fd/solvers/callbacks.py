"""A PETSc KSP on a whole batch, whose matrix and preconditioner are Python functions."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc

from ..kernels.layout import StateLayout
from ..support.firedrake_types import Vec
from ..support.types import Array, Comm


@contextmanager
def ctrl_c_deferred() -> Iterator[None]:
    """An exception inside a callback would leave the KSP's vectors locked for good."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt


class Shell:
    """The context of a Python Mat or PC. It does not refer to the solver, so no cycle forms."""

    def __init__(self, layout: StateLayout) -> None:
        self.action: Callable[..., None]
        #: Passed to the action before the two vectors.
        self.arguments: tuple[object, ...] = ()
        self._view = layout.view

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        self.action(*self.arguments, self._view(x.array_r), self._view(y.array_w))

    apply = mult


class BatchKSP:
    """Set the actions of ``matrix`` and ``preconditioner``, and ``run`` with Ctrl-C deferred."""

    def __init__(self, layout: StateLayout, comm: Comm) -> None:
        self.matrix, self.preconditioner = Shell(layout), Shell(layout)
        sizes = (layout.size, None)
        self.operator = PETSc.Mat().createPython((sizes, sizes), self.matrix, comm=comm)
        self.operator.setUp()
        # Their own zeros are never touched, so they take no memory: they borrow the caller's.
        self.rhs, self.x = (
            PETSc.Vec().createWithArray(np.zeros(sizes[0]), sizes, comm=comm) for _ in "bx"
        )
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self.operator)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self.preconditioner)
        self.ksp.setType("preonly")

    def run(self, solve: Callable[[Vec, Vec], object], rhs: Array, x: Array) -> None:
        self.rhs.placeArray(rhs.reshape(-1))
        self.x.placeArray(x.reshape(-1))
        try:
            solve(self.rhs, self.x)
        finally:
            self.preconditioner.arguments = ()  # they may refer to the shell's owner, the KSP
            self.rhs.resetArray()
            self.x.resetArray()
