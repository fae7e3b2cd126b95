"""The file that holds one stepper's state."""

from __future__ import annotations

from pathlib import Path

from ..errors import StorageError
from ..mesh.node_order import NodeOrder
from ..schemes.midpoint import Batch
from ..support.parallel import on_root
from ..support.types import Array, PathLike, Tree
from .fingerprint import differences, fingerprint
from .hdf5 import check_writable, read_tree, write_tree

_KIND = "stepper"


def write_snapshot(path: PathLike, batch: Batch, position: Tree, values: Array) -> None:
    order = NodeOrder(batch.problem.space)
    tree = {
        "position": position,
        "parameters": {"dt": batch.dt, "clip": batch.bound},
        "fingerprint": fingerprint(batch.problem, batch.dt, batch.step),
        "node_keys": order.keys,
        "state": order.collect(values),
    }

    def write() -> None:
        check_writable(path)
        if Path(path).exists() and Path(path).stat().st_size:
            read_tree(path, _KIND)  # refuses to replace a result, a checkpoint or a foreign file
        write_tree(path, _KIND, tree)

    on_root(batch.problem.mesh.comm, write)


def read_snapshot(path: PathLike, batch: Batch) -> tuple[Tree, Array]:
    stored: Tree = {}

    def read() -> Tree:
        stored.update(read_tree(path, _KIND))
        return {name: stored[name] for name in ("position", "parameters", "fingerprint")}

    header = on_root(batch.problem.mesh.comm, read)
    ours = fingerprint(batch.problem, batch.dt, header["position"]["step"])
    changed = differences({"dt": batch.dt, "clip": batch.bound}, header["parameters"])
    if changed := changed or differences(ours, header["fingerprint"]):
        raise StorageError(
            f"{path} was saved with another {', '.join(changed)}; restore it into a stepper with "
            "the same problem, dt and clip."
        )
    order = NodeOrder(batch.problem.space).adopt(stored.get("node_keys"))
    return header["position"], order.distribute(stored.get("state"))
