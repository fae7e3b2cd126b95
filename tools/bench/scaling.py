"""How time, memory and iterations change with the mesh and the ranks."""

import tempfile
from dataclasses import asdict, replace

import numpy as np
from scipy.stats import quantile_test

from ..markdown import table
from .jobs import launch
from .ratios import duration
from .workloads import DT, HEXAHEDRA, LINE, QUADRILATERALS, Workload

GIB = 2**30


def ranks():
    return _speed_ups(
        (False, "midpoint", replace(LINE, samples=1536, steps=400), 25),
        (False, "splitting", replace(LINE, samples=1536, steps=100), 25),
        (True, "midpoint", Workload("quadrilateral", 128, 2, 16, 8, 8), 21),
        (True, "midpoint", Workload("quadrilateral", 128, 2, 16, 8, 24), 15),
        (True, "splitting", Workload("quadrilateral", 128, 2, 16, 8, 16), 11),
    )


def box_ranks():
    cube = Workload("hexahedron", 5, 7, 6, 32, 16)
    paths = Workload("quadrilateral", 64, 7, 6, 1, 100), Workload("hexahedron", 10, 7, 6, 1, 48)
    in_slabs = [(True, "tensor", replace(path, is_a_box=True), 9) for path in paths]
    return _speed_ups((False, "tensor", cube, 7), *in_slabs, (True, "tensor", paths[1], 9))


def _speed_ups(*cases):
    rows = []
    for over_space, scheme, workload, repeats in cases:
        arguments = {"workload": asdict(workload), "scheme": scheme, "over_space": over_space}
        rounds = launch("speed_up", 2, repeats=repeats, **arguments)
        one, two, apart, stolen = (
            np.array([each[key] for each in rounds]) for key in ("one", "two", "apart", "stolen")
        )
        label = f"{scheme}; {workload}, {workload.samples} samples, {workload.steps} steps"
        label = label.replace(", 1 samples", ", one path")
        row = ["space" if over_space else "samples", label]
        row += [duration(np.median(times)) for times in (one, two)]
        low, high = quantile_test(one / two).confidence_interval(0.9)
        row += [repeats, f"**{np.median(one / two):.2f}×**", f"{low:.2f} to {high:.2f}"]
        rows.append([*row, f"{np.median(2 * one / apart):.2f}×", f"{stolen.max():.1%}"])
    heads = ["split over", "workload", "1 rank", "2 ranks", "rounds", "speed-up", "90% interval"]
    return table([*heads, "limit", "stolen"], rows)


def growth():
    rows = []
    for workload, cells, dimension in [
        (replace(LINE, cells=2560, samples=32, steps=100), 25600, 1),
        (replace(QUADRILATERALS, samples=8, steps=20), 101, 2),
        (replace(HEXAHEDRA, steps=8), 34, 3),
    ]:
        found = []
        for size in (workload.cells, cells):
            dt = DT * ((256 if dimension == 1 else workload.cells) / size) ** 2
            found.append(launch("timed_run", workload=asdict(replace(workload, cells=size)), dt=dt))
        factors = [found[1][key] / found[0][key] for key in ("whole", "added")]
        factors.insert(0, (cells / workload.cells) ** dimension)
        rows.append([workload, cells, *(f"{factor:.1f}×" for factor in factors)])
    return table(["from", "to this many per side", "cells", "time", "memory"], rows)


def iterations():
    rows = []
    for cell, degree, sizes in [
        ("interval", 2, (64, 256, 1024)),
        ("quadrilateral", 2, (16, 32, 64, 128)),
        ("triangle", 2, (16, 32, 64, 128)),
        ("hexahedron", 1, (6, 12, 24)),
        ("tetrahedron", 1, (4, 8, 16)),
    ]:
        # The box is sized so that the finest mesh has Δt/h² = 1,000.
        length = sizes[-1] * (DT / 1000) ** 0.5
        arguments = {"cell": cell, "degree": degree, "sizes": sizes, "length": length}
        columns = [sizes, [round(DT * (size / length) ** 2) for size in sizes]]
        columns += [launch("cycles", n, **arguments) for n in (1, 2)]
        rows.append([f"{cell}, degree {degree}", *(", ".join(map(str, c)) for c in columns)])
    return table(["cell", "per side", "Δt/h²", "cycles on 1 rank", "on 2 ranks"], rows)


def million():
    workload = Workload("hexahedron", 50, 1, 500, 8, 3)
    found = launch("timed_run", workload=asdict(workload), repeats=1)
    step = (found["whole"] - found["empty"]) / (workload.steps * workload.samples)
    row = [f"{workload}, 500 modes, 8 samples", f"{found['peak'] / GIB:.2f} GiB"]
    row += [duration(found["set_up"]), duration(found["mesh"]), duration(step)]
    return table(
        ["workload", "peak memory", "set-up", "of that, Firedrake's mesh", "step of one sample"],
        [row],
    )


def box_sizes():
    """The first run compiles everything, and the others find that in their cache."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        names = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
        caches = {name: f"{folder}/{name}" for name in names}
        for cells, cache in [
            ((4, 3, 3), "cold"),
            ((4, 3, 3), "warm"),
            ((8, 7, 7), "warm"),
            ((13, 13, 12), "warm"),
        ]:
            run = {"cells": cells, "degree": 9, "steps": 10, "samples": 8}
            found = launch("condensate_run", variables=caches, **run)
            row = ["×".join(map(str, cells)), f"{found['unknowns']:,}", cache]
            row += [duration(found["set_up"]), duration(found["sample"])]
            rows.append([*row, *(f"{found[key] / GIB:.2f} GiB" for key in ("peak", "added"))])
    heads = ["cells of degree 9", "unknowns", "caches", "set-up", "per sample", "peak memory"]
    return table([*heads, "of that, beyond the imports"], rows)
