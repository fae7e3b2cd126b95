"""How the trees of formats 1 to 3 become today's."""

import re
from dataclasses import replace

import numpy as np

from ..support.types import Tree

#: The datasets that have a row for each node, and in format 1 no checksum to show it.
UNMARKED_BY_NODE = re.compile(r"node_keys(/.*)?|state|fields/.*|cohorts/\d+/states")
#: Of the monitor's memory of a sample, in format 3.
_HISTORY_ROWS = 17
#: The figures that only format 3 has: their row among a sample's totals, and their limit.
_RETIRED = {"loss_per_step": (3, 0.5), "capped_share": (5, 0.01)}
#: The entries of the monitor's largest figures, in format 3.
_LARGEST = (
    *("noise_phase", "missed_drive", "top_degree_share", "noise_share", "dt_divisor"),
    *("phase_scale", "initial_jumps", "initial_phase", "strictness"),
)


def migrated(tree: Tree) -> Tree:
    for step in (_from_format_1, _from_format_2, _from_format_3)[tree["format_version"] - 1 :]:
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


def _identities_in(tree: Tree) -> list[Tree]:
    studied = [run for level in tree.get("levels", {}).values() for run in level["runs"].values()]
    return studied or [tree] * ("fingerprint" in tree)


def _from_format_2(tree: Tree) -> None:
    for identity in _identities_in(tree):
        first, second = identity["fingerprint"], identity.pop("fine_fingerprint")
        corrected = "jump penalty" * ("jump penalty" in second)
        identity["older"] = {"format_1": first, "format_2": second, "corrected": corrected}
        terms = identity["parameters"].get("further_terms", "").split("/")
        identity |= {
            "fingerprint": {},
            "computed": "",
            "has_random_start": "initial_noise" in terms,
        }
        identity["is_random"] = bool(
            first["modes"].any() or {"forcing", "initial_noise"} & {*terms}
        )
    if tree["kind"] not in ("result", "checkpoint"):
        return
    for name, moments in tree["observables"].items():
        if f"definition of {name}" in first:
            first[f"definition of {name}, by its shape"] = str(moments["mean"].shape[1:])
    tree["order_of_means"], tree["is_negative"] = _order_of_means(tree), False
    tree["kept_steps"], tree["ahead"] = np.zeros(0, int), np.zeros((0, 3), int)
    if readings := tree["resolution"]:
        readings["motion"] = np.pad(readings["motion"], ((0, 2), (0, 0)))
        readings["largest"] = np.append(readings["largest"], [np.nan] * 3)
    for batch in [*tree.get("cohorts", {}).values(), *tree["final_states"].values()]:
        batch["history"] = np.zeros((_HISTORY_ROWS, len(batch["samples"])))


def _from_format_3(tree: Tree) -> None:
    for identity in _identities_in(tree):
        for marks in (identity["fingerprint"], identity["older"]["format_2"]):
            for name in [name for name in marks if ", by its numbers" in name]:
                del marks[name]  # those in the code of an event, which nothing reads any more
    for level in tree.get("levels", {}).values():
        for batch in level["paused"].values():
            _paused_in_a_study(batch, tree["parameters"]["seed"], len(level["runs"]))
    if tree["kind"] not in ("result", "checkpoint"):
        return
    # Of a component: the charge, the lost share, the energy's error, the loss, the potential's
    # error, the capped share, and 1 if the energy was followed. Totals have a count for the charge.
    begun = np.zeros(7)
    for group in ("cohorts", "final_states"):
        for batch in tree.get(group, {}).values():
            blocks = batch["history"].reshape(-1, _HISTORY_ROWS, len(batch["samples"]))
            if group == "cohorts":
                begun += np.append(blocks.shape[2], blocks.max(axis=0)[1:7].sum(axis=1))
            _paused_in_an_ensemble(batch, tree["parameters"]["steps"])
    if not (readings := tree["resolution"]):
        return
    totals = readings.get("totals", np.zeros(7))
    sums = totals + begun
    means = sums / np.maximum(sums[[0, 0, 6, 0, 0, 6, 0]], 1)
    readings["totals"] = totals[[0, 1, 4]]
    largest = dict(zip(_LARGEST, readings["largest"].tolist()), energy_error=min(means[2], 5.0))
    readings["largest"] = {name: value for name, value in largest.items() if not np.isnan(value)}
    readings["retired"] = {
        name: np.array([means[row], limit]) for name, (row, limit) in _RETIRED.items() if means[row]
    }


def _order_of_means(tree: Tree) -> float:
    """As the schemes give it, from what the file says of the terms."""
    parameters, terms = tree["parameters"], set(tree["older"]["format_2"])
    if tree["older"]["format_1"]["noise"].any():
        terms.add("noise")
    if "stops" in tree and (tree["stops"][:, 2] >= 0).any():
        return 1.0
    if parameters["scheme"] == "midpoint":
        return 1.0 if terms & {"noise", "forcing"} else 2.0
    kicks = {"noise", "forcing", "nonlinearity", "damping", "damping formula", "potential formula"}
    return 2.0 if terms & kicks else 2.0 * parameters["pade_degree"]


def _paused_in_an_ensemble(batch: Tree, steps: int) -> None:
    """One dataset held its fields, the state of a waiting run at dt/2, and its present state."""
    blocks = batch.pop("history").reshape(-1, _HISTORY_ROWS, len(batch["samples"]))
    components = blocks[: max(len(blocks) - 1, 1)]  # a system has a last block of its own
    monitor = dict(
        zip(("charge", "lost", "missed_potential"), components.swapaxes(0, 1)[[0, 1, 4]])
    )
    monitor |= {"first_energy": blocks[-1, 9], "energy_size": blocks[-1, 10]}
    batch |= {"memory": {"records": batch.pop("records"), "monitor": monitor}, "seconds": 0.0}
    stored, tick, half_step = batch.pop("states"), batch.pop("tick"), batch.pop("half_step")
    last = stored.shape[1] - 1
    # For each run, its step and its column.
    if tick > steps:  # the first run has ended, and its last field is its state
        runs, fields = [(steps, last - 1), (tick - steps - 1, last)], last
    elif half_step:
        runs, fields = [(tick, last), (half_step, last - 1)], last - 1
    else:
        runs, fields = [(tick, last)], last
        batch["stops"][1:] = -1
    batch["steps"] = np.array([step for step, _ in runs])
    batch["nodal"] = {f"state_{n}": replace(stored, columns=at) for n, (_, at) in enumerate(runs)}
    if fields:
        batch["nodal"]["fields"] = replace(stored, columns=slice(fields))


def _paused_in_a_study(batch: Tree, seed: int, runs: int) -> None:
    batch["nodal"] = {f"state_{run}": each for run, each in batch.pop("states", {}).items()}
    batch["stops"] = np.full((runs, len(batch["samples"])), -1)
    batch |= {"seed": seed, "memory": {}, "first_slot": 0}
