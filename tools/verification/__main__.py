"""Run the experiments, and rewrite their tables and figures in the docs."""

import argparse
import time

import matplotlib.pyplot as plt

from ..markdown import DOCS, replace_region
from .experiments import EXPERIMENTS

PAGES = {"examples": "coming-from.md", "estimates": "choosing.md"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; all by default")
args = parser.parse_args()
if unknown := set(args.names) - set(EXPERIMENTS):
    parser.error(f"unknown experiments {sorted(unknown)}; choose from {list(EXPERIMENTS)}")

(DOCS / "figures").mkdir(exist_ok=True)
for name in args.names or EXPERIMENTS:
    started = time.monotonic()
    figure = plt.figure(figsize=(9, 3.8), layout="constrained")
    text, _ = EXPERIMENTS[name](figure, quick=False)
    if figure.axes:
        figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
        text += f"\n\n![The experiment on {name}](figures/{name}.png)"
    replace_region(DOCS / PAGES.get(name, "verification.md"), name, text)
    print(f"## {name} ({time.monotonic() - started:.0f} s)\n\n{text}\n", flush=True)
