"""Bring the tree of an older file to the present format, in memory."""

from __future__ import annotations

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
    return tree
