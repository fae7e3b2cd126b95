"""Time the package beside its peers. Takes two to three hours, and needs an idle machine."""

import argparse

from ..markdown import DOCS, replace_region
from . import (
    accuracy,
    around,
    boxes,
    cap,
    kernels,
    memory,
    monitor,
    multilevel,
    paths,
    ratios,
    scaling,
    terms,
    wider,
)

SECTIONS = {
    "peers": ratios.peers,
    "extras": ratios.extras,
    "monitor": monitor.report,
    "terms": terms.costs,
    "ground": terms.ground_states,
    "components": wider.components,
    "rotation": wider.rotation,
    "quench": wider.quench,
    "budget": memory.budget,
    "checkpoint": memory.checkpoint,
    "ranks": scaling.ranks,
    "growth": scaling.growth,
    "iterations": scaling.iterations,
    "million": scaling.million,
    "kernels": kernels.report,
    "multilevel": multilevel.report,
    "accuracy": accuracy.report,
    "paths": paths.report,
    "lengths": around.lengths,
    "around": around.report,
    "boxes": boxes.report,
    "cap": cap.report,
    "box_sizes": scaling.box_sizes,
    "box_ranks": scaling.box_ranks,
    "pade": accuracy.pade_degrees,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
parser.add_argument("--write", action="store_true", help="put the results in docs/performance.md")
args = parser.parse_args()
if unknown := set(args.sections) - set(SECTIONS):
    parser.error(f"unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}")
accuracy.FIGURE = (DOCS / "figures" if args.write else DOCS.parent / "output") / "accuracy.png"

for name in args.sections or SECTIONS:
    print(f"## {name}\n", flush=True)
    text = SECTIONS[name]()
    print(text, end="\n\n", flush=True)
    if args.write and f"<!-- {name} -->" in (DOCS / "performance.md").read_text():
        replace_region(DOCS / "performance.md", name, text)
