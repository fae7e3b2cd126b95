"""The memory that Linux's control groups leave to this process.

Containers limit the group that a process is in, and Slurm one that lies some levels above it.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

#: By the type of file system: the limits, the use, and the entries of memory.stat for file cache.
_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    "cgroup": (
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def free_bytes(process: Path = Path("/proc/self")) -> float:
    """The least over all groups around it. Cached files count as free."""
    free = math.inf
    with suppress(OSError):
        for kind, folder in _groups(process):
            limits, use, cache = _FILES[kind]
            if (limit := min(_number(folder / name, math.inf) for name in limits)) < math.inf:
                free = min(free, limit - _number(folder / use, 0) + _cached(folder, cache))
    return max(free, 0.0)


def _groups(process: Path) -> Iterator[tuple[str, Path]]:
    paths = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, source = line.partition(" - ")
        root, point = map(Path, mount.split()[3:5])
        if (kind := source.split()[0]) in paths and (kind == "cgroup2" or "memory" in source):
            # In a container, the mount may show only a part of the tree.
            inside = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from ((kind, point / level) for level in (inside, *inside.parents))


def _number(path: Path, otherwise: float) -> float:
    try:
        return float(path.read_text())
    except (OSError, ValueError):
        return otherwise


def _cached(folder: Path, entries: tuple[str, ...]) -> float:
    with suppress(OSError):
        pairs = (line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(float(value) for name, value in pairs if name in entries)
    return 0.0
