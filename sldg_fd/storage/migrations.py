"""Bring the tree of an older file to the present format, in memory."""

from __future__ import annotations

import numpy as np

from ..support.types import Tree

FORMAT_VERSION = 3


def migrated(tree: Tree) -> Tree:
    for step in (_from_format_1, _from_format_2)[tree["format_version"] - 1 :]:
        step(tree)
    return tree


def _from_format_1(tree: Tree) -> None:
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


def _from_format_2(tree: Tree) -> None:
    studied = [run for level in tree.get("levels", {}).values() for run in level["runs"].values()]
    for identity in studied or [tree]:
        identity |= {"canonical_fingerprint": {}, "computed": ""}
    if tree["kind"] not in ("result", "checkpoint"):
        return
    outline = tree["fingerprint"]
    for name, moments in tree["observables"].items():
        if f"definition of {name}" in outline:
            outline[f"definition of {name}, by its shape"] = str(moments["mean"].shape[1:])
    tree["order_of_means"] = _order_of_means(tree)
    tree["kept_steps"], tree["ahead"] = np.zeros(0, int), np.zeros((0, 3), int)
    if readings := tree["resolution"]:
        readings["motion"] = np.pad(readings["motion"], ((0, 2), (0, 0)))
        readings["largest"] = np.append(readings["largest"], [np.nan] * 3)
    for batch in [*tree.get("cohorts", {}).values(), *tree["final_states"].values()]:
        batch["history"] = np.zeros((11, len(batch["samples"])))


def _order_of_means(tree: Tree) -> float:
    """As the schemes give it, from what the file says of the terms."""
    parameters, terms = tree["parameters"], set(tree["fine_fingerprint"])
    if tree["fingerprint"]["noise"].any():
        terms.add("noise")
    if "stops" in tree and (tree["stops"][:, 2] >= 0).any():
        return 1.0
    if parameters["scheme"] == "midpoint":
        return 1.0 if terms & {"noise", "forcing"} else 2.0
    kicks = {"noise", "forcing", "nonlinearity", "damping", "damping formula", "potential formula"}
    return 2.0 if terms & kicks else 2.0 * parameters["pade_degree"]
