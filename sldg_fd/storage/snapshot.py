"""The file that holds one stepper's state."""

from __future__ import annotations

from ..errors import StorageError
from ..mesh.node_order import NodeOrder
from ..problem import Problem
from ..support.parallel import on_root
from ..support.types import Array, PathLike, Tree
from .hdf5 import check_replaceable, read_tree, write_tree
from .identity import RunIdentity

_KIND = "stepper"


def write_snapshot(
    path: PathLike, problem: Problem, parameters: Tree, position: Tree, values: Array
) -> None:
    """``values`` are nodal, (nodes, 2), and ``position`` has the seed, the sample and the step."""
    order = NodeOrder(problem.space)
    tree = {
        "position": position,
        **RunIdentity.of(problem, parameters, position["step"]).to_tree(),
        "node_keys": order.keys,
        "state": order.collect(values),
    }

    def write() -> None:
        check_replaceable(path, _KIND)
        write_tree(path, _KIND, tree)

    on_root(problem.mesh.comm, write)


def read_snapshot(path: PathLike, problem: Problem, parameters: Tree) -> tuple[Tree, Array]:
    stored: Tree = {}

    def read() -> tuple[Tree, RunIdentity]:
        stored.update(read_tree(path, _KIND))
        return stored["position"], RunIdentity.from_tree(stored)

    position, theirs = on_root(problem.mesh.comm, read)
    ours = RunIdentity.of(problem, parameters, position["step"])
    if changed := ours.obstacles_to_continuing(theirs, problem, position["step"]):
        raise StorageError(
            f"{path} was saved with another {changed}; restore it into a stepper with "
            "the same problem, dt and clip."
        )
    order = NodeOrder(problem.space).adopt(stored.get("node_keys"))
    return position, order.distribute(stored.get("state"))
