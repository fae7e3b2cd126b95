"""What all pictures share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from ..support.types import Comm


def axes_on_root(comm: Comm, ax: Axes | None) -> Axes | None:
    if comm.rank != 0:
        return None
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def axes_or_draft(comm: Comm, ax: Axes | None) -> Axes:
    """The other ranks draw too, unseen, so that they meet rank 0's errors without a message."""
    return axes_on_root(comm, ax) or Figure().add_subplot()


def drawable(text: str) -> str:
    """Matplotlib reads what stands between dollars as mathematics, and fails if it is none."""
    if is_math_text(text):
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            text = text.replace("$", r"\$")
    # A legend leaves out labels that begin with an underscore.
    return f" {text}" if text.startswith("_") else text
