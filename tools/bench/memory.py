"""The memory estimate beside the truth, and a checkpoint too large for one MPI message."""

import shutil
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..markdown import table
from .jobs import launch
from .ratios import duration
from .workloads import Workload


def budget():
    rows = []
    for workload in [
        Workload("interval", 4096, 2, 16, 128, 3),
        Workload("quadrilateral", 64, 2, 16, 16, 3),
        Workload("triangle", 64, 2, 16, 8, 3),
        Workload("hexahedron", 20, 1, 16, 16, 3),
        Workload("tetrahedron", 12, 1, 16, 8, 3),
    ]:
        for scheme in ("midpoint", "splitting"):
            arguments = {"workload": asdict(workload), "scheme": scheme}
            found = [launch("against_the_estimate", saving=s, **arguments) for s in (False, True)]
            sizes = [found[0]["estimate"], *(each["used"] for each in found)]
            rows.append(
                [
                    f"{scheme}; {workload}, {workload.samples} at once",
                    *(f"{size / 1e6:.0f}" for size in sizes),
                ]
            )
    return table(["in MB", "estimate", "used", "used, saving at every step"], rows)


def checkpoint():
    arguments = {"workload": asdict(Workload("interval", 16_384, 2, 4, 128, 27, length=400.0))}
    with tempfile.TemporaryDirectory() as folder:
        first, path = Path(folder, "first.h5"), Path(folder, "run.h5")
        written = launch(
            "large_checkpoint", 2, path=str(first), stop_at=26, ranks_per_mesh=2, **arguments
        )
        size = first.stat().st_size
        expected = launch("large_checkpoint", 1, path=None, **arguments)["values"]
        rows = [
            [
                f"{size / 1e9:.2f} GB, written by a mesh on 2 ranks",
                duration(written["save"]),
                f"peak memory {written['growth']:+.0%}",
            ]
        ]
        for ranks, title in [(1, "1 rank"), (3, "a mesh on 3 ranks")]:
            shutil.copy(first, path)
            found = launch(
                "large_checkpoint", ranks, path=str(path), ranks_per_mesh=ranks, **arguments
            )
            gap = np.abs(np.divide(found["values"], expected) - 1).max()
            rows.append(
                [
                    f"resumed on {title}, up to the first step",
                    duration(found["start"]),
                    f"differs from one whole run by {gap:.0e}",
                ]
            )
    return table(["a checkpoint", "time", ""], rows)
