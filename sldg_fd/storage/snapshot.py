"""The file that holds one stepper's state."""

from mpi4py import MPI

from ..errors import StorageError
from ..mesh.node_order import SharedOrder
from ..space import Discretisation
from ..support.parallel import on_root
from ..support.types import Array, PathLike, Tree
from .fingerprints.run import RunIdentity, Subject
from .hdf5 import check_replaceable, read_tree
from .identity import identify, obstacles_to_continuing
from .spread import NodeReader, spread_keys, spread_values, write_file

_KIND = "stepper"


def write_snapshot(
    path: PathLike, discrete: Discretisation, parameters: Tree, position: Tree, values: Array
) -> None:
    """``values`` are (nodes, parts), and ``position`` has the seed, the sample and the step."""
    order, comm = (
        SharedOrder(discrete.equation.function_space, MPI.COMM_SELF),
        discrete.equation.mesh.comm,
    )
    tree = {
        "position": position,
        **identify(Subject(discrete, parameters, position["step"])).to_tree(),
    }
    spreads = {
        "node_keys": spread_keys(order),
        "state": spread_values(order, values.shape[1:], values),
    }
    on_root(comm, lambda: check_replaceable(path, _KIND))
    write_file(path, _KIND, tree, spreads, comm)


def read_snapshot(path: PathLike, discrete: Discretisation, parameters: Tree) -> tuple[Tree, Array]:
    tree = on_root(discrete.equation.mesh.comm, lambda: read_tree(path, _KIND))
    position, theirs = tree["position"], RunIdentity.from_tree(tree)
    subject = Subject(discrete, parameters, position["step"])
    if changed := obstacles_to_continuing(subject, identify(subject), theirs):
        raise StorageError(
            f"{path} was saved with another {changed}; restore it into a stepper with "
            "the same problem, dt and clip."
        )
    return position, NodeReader(path, tree["node_keys"], discrete.equation.function_space)(
        tree["state"]
    )
