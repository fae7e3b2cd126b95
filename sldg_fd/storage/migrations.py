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
            tree["resolution"], tree["solvers"], tree["final_states"] = {}, "", {}
        if tree["kind"] == "checkpoint":
            tree["biased"] = False
            tree["field_counts"] = np.full(len(tree["parameters"]["field_steps"]), tree["samples"])
            for batch in tree["cohorts"].values():
                batch |= {"seed": tree["seed"], "first_slot": 0, "half_step": 0}
                repeats = len(batch["records"]["charge"])
                batch["stops"] = np.full((repeats, len(batch["samples"])), -1)
    return tree
