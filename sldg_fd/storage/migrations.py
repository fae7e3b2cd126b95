"""Bring the tree of an older file to the present format, in memory."""

from __future__ import annotations

import numpy as np

from ..support.types import Tree

FORMAT_VERSION = 2


def migrated(tree: Tree) -> Tree:
    if tree["format_version"] == 1:
        tree["parameters"]["scheme"] = "midpoint"
        tree["fine_fingerprint"] = {}
        if tree["kind"] != "stepper":
            tree["resolution"], tree["solvers"] = {}, ""
        if tree["kind"] == "checkpoint":
            tree["biased"] = False
            for batch in tree["cohorts"].values():
                repeats = len(batch["records"]["charge"])
                batch["stops"] = np.full((repeats, len(batch["samples"])), -1)
    return tree
